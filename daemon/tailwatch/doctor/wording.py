"""Counts, lists and dollars, as findings say them."""

from collections.abc import Sequence

_MOST_NAMED = 4


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def some_of(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    *others, last = [*names[:_MOST_NAMED], f"{more:,} more"] if more > 1 else names
    return f"{', '.join(others)} and {last}" if others else last


def dollars(amount: float) -> str:
    return f"{'-' * (round(amount, 2) < 0)}${abs(amount):,.2f}"
