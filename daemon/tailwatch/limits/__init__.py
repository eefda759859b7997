"""The figures on which a desk can set a limit."""

from tailwatch.limits import exposures, losses, measures  # defining their classes fills `MEASURES`

__all__ = ["exposures", "losses", "measures"]
