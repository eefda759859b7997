"""Bybit v5: its wire formats, its REST API and its public streams."""
