"""The alerts that the daemon posts to Alertmanager itself."""
