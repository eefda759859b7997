"""Backtests, batch studies, and the models that challenge the default."""
