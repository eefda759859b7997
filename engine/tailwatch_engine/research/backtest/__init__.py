"""Walking the monitor over history, and scoring its forecasts."""
