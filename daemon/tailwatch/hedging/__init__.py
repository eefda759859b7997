"""Hedge proposals. Tailwatch proposes, and never trades."""
