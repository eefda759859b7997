"""Trying, once, everything that the settings point at, with the daemon's own clients."""
