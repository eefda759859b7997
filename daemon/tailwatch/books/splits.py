"""Whether a holding's size and its price are in the same units, around a split.

Bybit restates an account's position and the contract's price, in either order. Nothing restates a
size that a person wrote, so it is marked unsure until it is changed.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from msgspec import Struct

from tailwatch.books.book import Book
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch_engine.core.times import DAY
from tailwatch_engine.data.breaks import LEAST_JUMP, Break, Restatement

_ROUNDING = 0.01  # by which a restated size or entry price may miss the exact ratio


class HeldSize(Struct, frozen=True):
    size: float
    cost: float  # size times entry price; 0 if that is unknown
    since: int  # the exchange's time
    before: float = 0.0  # the size until then

    def is_older_than(self, split: Break) -> bool:
        restated = math.isclose(self.size * (split.ratio or 1), self.before, rel_tol=_ROUNDING)
        return self.since <= split.start and not restated


class HeldSizes(Struct, frozen=True):
    by_key: dict[str, HeldSize]


@dataclass(frozen=True)
class SplitEvidence:
    time: int  # the exchange's; 0 until that is known
    modelled: Collection[str]
    breaks: Sequence[Break]


class SplitWatch:
    def __init__(
        self, sizes: PersistentDict[HeldSizes], restatements: PersistentDict[Restatement]
    ) -> None:
        self._stored, self._restatements = sizes, restatements
        self._of_accounts: dict[str, HeldSizes] = {}  # which state their own sizes at every start

    def check(self, books: Mapping[str, Book], market: SplitEvidence) -> dict[str, Book]:
        now, modelled, breaks = market.time, market.modelled, market.breaks
        if not now:
            return dict(books)
        before = {**self._stored.values, **self._of_accounts}
        restated = {s: r for s, r in self._restatements.values.items() if s in modelled}
        sizes = {
            name: _sizes(book, before.get(name), now, restated) for name, book in books.items()
        }
        self._restatements.keep(restated)
        self._of_accounts = {n: s for n, s in sizes.items() if books[n].source == "account"}
        self._stored.keep({n: s for n, s in sizes.items() if n not in self._of_accounts})
        splits = [each for each in breaks if each.ratio]
        return {
            name: _flagged(
                _in_old_units(book, sizes[name], splits, restated, now), sizes[name], splits, now
            )
            for name, book in books.items()
        }


def _sizes(
    book: Book, before: HeldSizes | None, now: int, restated: dict[str, Restatement]
) -> HeldSizes:
    """A size that changes while its cost does not is added to `restated`. No trade does that."""
    earlier = before.by_key if before else {}
    if book.missing:
        return HeldSizes(earlier)
    held, costs = {}, dict.fromkeys(book.keys, 0.0)
    for holding in (each for each in book.holdings if each.size):
        costs[holding.key] += holding.size * (holding.entry_price or 0)
    for key, size in book.sizes.items():
        old = earlier.get(key)
        if old and old.size == size:
            held[key] = old
            continue
        cost = costs[key]
        held[key] = HeldSize(size, cost, now, old.size if old else 0.0)
        if old and old.cost and old.size * size > 0 and not key.startswith(("inverse:", "option:")):
            ratio, same_cost = old.size / size, math.isclose(cost, old.cost, rel_tol=_ROUNDING)
            if book.source == "account" and same_cost and abs(math.log(ratio)) >= LEAST_JUMP:
                restated[key] = Restatement(now, ratio)
    return HeldSizes(held)


def _in_old_units(
    book: Book,
    sizes: HeldSizes,
    splits: Sequence[Break],
    restated: Mapping[str, Restatement],
    now: int,
) -> Book:
    """A position that has been restated is turned back, until its price follows."""
    for key, restatement in restated.items():
        held, ratio = sizes.by_key.get(key), restatement.ratio
        followed = any(s.symbol == key and restatement.explains(s.start) for s in splits)
        if followed or not (held and held.since >= restatement.time and restatement.explains(now)):
            continue
        if book.source == "account":
            holdings = tuple(h.in_units(1 / ratio) if h.key == key else h for h in book.holdings)
            why = f"{key} has been restated as if by a split, and its price has not yet followed"
            book = replace(book, holdings=holdings, unsure=why, equity=None)
    return book


def _flagged(book: Book, sizes: HeldSizes, splits: Sequence[Break], now: int) -> Book:
    for split in splits:
        if not (held := sizes.by_key.get(split.symbol)) or split.symbol.startswith("inverse:"):
            continue
        if split.ratio and not split.provisional and now - split.start < DAY:
            book = replace(book, recent_splits={**book.recent_splits, split.symbol: split.ratio})
        if held.is_older_than(split):
            why = f"{split}, and the size held has not changed since"
            book = replace(book, unsure=why, equity=None)
    return book
