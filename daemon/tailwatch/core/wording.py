"""Counts, lists, dollars and confidences, as messages say them."""

from collections.abc import Sequence


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(names: Sequence[str], most: int = 20) -> str:
    shown = [name if name.isprintable() else repr(name) for name in names[:most]]
    if len(names) > most:
        shown.append(f"{len(names) - most:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def some_of(names: Sequence[str]) -> str:
    """For a line that must be short: five names, or four and how many more."""
    return listed(names, 5 if len(names) == 5 else 4)


def dollars(amount: float, places: int = 2) -> str:
    return f"{'-' * (round(amount, places) < 0)}${abs(amount):,.{places}f}"


def percent(confidence: float) -> str:
    """With all of its digits, so that 0.999 is not 100%."""
    return f"{confidence * 100:g}%"


def short_dollars(amount: float) -> str:
    """To three significant digits, such as "$12.5K"."""
    rounded = float(f"{amount:.3g}")
    units = (1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "K")
    size, unit = next((each for each in units if rounded >= each[0]), (1, ""))
    return f"${rounded / size:g}{unit}"
