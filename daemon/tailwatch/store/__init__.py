"""The one SQLite file in which the daemon keeps everything."""
