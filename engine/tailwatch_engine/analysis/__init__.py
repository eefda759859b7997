"""Batch studies, which see a whole sample at once."""
