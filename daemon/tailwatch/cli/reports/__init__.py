"""Results as one-file HTML reports."""
