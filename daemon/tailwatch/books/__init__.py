"""Where positions come from: settings, files, pushes and Bybit accounts."""
