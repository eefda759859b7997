"""The figures on which a desk can set a limit."""

from tailwatch.limits import measures  # defining its classes fills `MEASURES`

__all__ = ["measures"]
