"""Helping with a mistyped name."""

from collections.abc import Iterable
from difflib import get_close_matches


def did_you_mean(word: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """A clause that names the nearest known word, or nothing if none is near."""
    folded = {name.lower(): name for name in known}
    nearest = get_close_matches(word.lower(), folded, n=1, cutoff=cutoff)
    return f"; did you mean {folded[nearest[0]]}?" if nearest else ""
