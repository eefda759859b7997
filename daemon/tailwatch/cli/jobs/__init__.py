"""The longer work behind some commands."""
