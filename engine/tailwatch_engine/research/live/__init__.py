"""Scoring challengers on the daemon's own forecasts."""
