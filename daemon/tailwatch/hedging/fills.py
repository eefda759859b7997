"""What part of a trade is the fill of a proposal. It does no I/O.

An execution that carries our `orderLinkId` says so itself. Any other trade can only be held against
the order that is awaited. Where it could be the desk's own, it is read in the way that leaves our
hedge smaller, so that a lift never closes a position of the desk's.
"""

import math
import re
from functools import lru_cache
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from tailwatch.core.account_data import Execution, Executions
from tailwatch_engine.core.times import MINUTE

LATE_NEWS_WITHIN = 10 * MINUTE  # of its expiry, a trade of an order's very size is still its fill
_EXACT = 0.02  # of an order; fees in coin make a spot fill inexact
_OVERSHOOT = 1.1
_LEGS = {0: "-", 1: "L", -1: "S"}
# The key, the leg, and the order's place. A receiver may add to that, to number its tries.
_LINK = re.compile(r"(?P<key>tw(?P<kind>[hr])[0-9a-f]{29})(?P<leg>[-LS])[0-9a-f].{0,2}")


class Link(NamedTuple):
    """What an `orderLinkId` says of an order that was proposed for an account."""

    proposal: str  # its key
    is_lift: bool
    leg: int


def marked_key(digest: str, *, is_lift: bool) -> str:
    return f"tw{'r' if is_lift else 'h'}{digest[:29]}"


def write_link(key: str, leg: int, place: int) -> str:
    return f"{key}{_LEGS[leg]}{place:x}"


def read_link(text: str | None) -> Link | None:
    """None unless it is one of ours."""
    if not (text and (found := _LINK.fullmatch(text))):
        return None
    leg = next(leg for leg, mark in _LEGS.items() if mark == found["leg"])
    return Link(found["key"], found["kind"] == "r", leg)


@lru_cache(64)
def own_executions(log: Executions) -> list[tuple[Execution, Link]]:
    return [(row, link) for row in log.rows if (link := read_link(row.link))]


class Trade(Struct, frozen=True):
    """One order's executions, or else a change of position that no execution explains."""

    quantity: float  # negative for a sale
    time: float  # the market's
    price: float | None
    unit_fee: float | None = None  # in dollars
    link: str | None = None  # empty if the order had none, and None if there is no execution


class Awaited(Struct, frozen=True):
    """A proposed order. Quantities are signed. `base` is the position with none of it filled."""

    proposal: str  # its key
    is_lift: bool
    quantity: float
    price: float  # the market's, when it was proposed
    unit_cost: float
    base: float = 0.0
    closes: float | None = None  # the last moment to fill it, if executions are on the same clock
    is_open: bool = True  # until positions have been seen from after that
    filled: float = 0.0
    shown: float = 0.0  # the most of it, as a share, that may have been filled
    is_crossed: bool = False  # the desk has traded the other way, which may hide a part of it
    is_stated: bool = False  # an execution with our id has come, so nothing more is inferred

    @property
    def share(self) -> float:
        return self.filled / self.quantity


def attribute(
    trade: Trade, before: float, awaited: Awaited | None, *, ids_are_sent: bool
) -> tuple[float, Awaited | None]:
    """How much of a trade is ours, and the awaited order after it. The position was `before`.

    A result against the order's direction takes back what had been inferred.
    """
    if link := read_link(trade.link):
        if not awaited:
            return trade.quantity, None
        filled = awaited.filled * awaited.is_stated
        filled += trade.quantity * (link.proposal == awaited.proposal)
        stated = replace(awaited, is_stated=True, is_crossed=False, filled=filled)
        return trade.quantity, replace(stated, shown=stated.share)
    if not awaited or awaited.is_stated or awaited.share >= 1 - _EXACT:
        return 0.0, awaited
    is_the_desks = ids_are_sent and trade.link is not None
    late = trade.time - awaited.closes if awaited.closes and trade.link is not None else -math.inf
    if late > LATE_NEWS_WITHIN or (is_the_desks and not awaited.is_lift):  # a lift may be by hand
        return 0.0, awaited
    step, share, base = trade.quantity / awaited.quantity, awaited.share, awaited.base
    net = (before + trade.quantity - base) / awaited.quantity
    if step > 0 and min(abs(step - 1), abs(step + share - 1)) <= _EXACT:
        share += step
    elif is_the_desks:
        return 0.0, awaited
    elif trade.link or late > 0 or not awaited.is_open:  # only a trade of its very size would count
        base += trade.quantity
    elif awaited.is_lift:  # the desk's trades the other way must not hide a part of it
        share += max(step, 0.0)
    elif step > 0 and net > _OVERSHOOT:
        base += trade.quantity
    else:
        share = max(net, 0.0)
    filled = min(share, 1.0) * awaited.quantity
    return filled - awaited.filled, replace(
        awaited,
        base=base,
        filled=filled,
        shown=max(awaited.shown, step, net),
        is_crossed=awaited.is_crossed or step < 0,
    )
