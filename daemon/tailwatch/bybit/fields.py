"""The kinds of number in Bybit's JSON."""

from typing import Annotated

from msgspec import Meta

Price = Annotated[float, Meta(gt=0, lt=1e15)]
Volume = Annotated[float, Meta(ge=0, lt=1e30)]
Rate = Annotated[float, Meta(gt=-1, lt=1)]
Millis = Annotated[int, Meta(ge=0, lt=2**43)]


def number(text: str) -> float | None:
    """Bybit writes "" for what does not apply."""
    return float(text) if text else None
