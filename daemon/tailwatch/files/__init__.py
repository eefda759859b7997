"""Reading users' files: prices, positions and settings."""
