"""Whether a holding's size and its price are in the same units, around a split.

Bybit restates an account's position and the contract's price, in either order. Nothing restates a
size that a person wrote, so it is marked unsure until it is changed.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from msgspec import Struct

from tailwatch.books.book import Book
from tailwatch.books.units import ROUNDING, Split
from tailwatch.core.contracts import Contract
from tailwatch.settings import MOST_PORTFOLIOS
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch_engine.core.times import DAY, MINUTE
from tailwatch_engine.data.breaks import LEAST_JUMP, Break, Restatement

_AT_THE_MARKET = 0.05  # a price this near the market's may be that of a trade just made
_PRICE_FOLLOWS_WITHIN = 5 * MINUTE  # of trading, after a true split


class HeldSize(Struct, frozen=True):
    size: float
    cost: float  # size times entry price; 0 if that is unknown
    since: int  # the exchange's time
    before: float = 0.0  # the size until then

    def is_older_than(self, split: Break) -> bool:
        restated = Split(split.ratio or 1).explains_size(self.before, self.size)
        return self.since <= split.start and not restated


class HeldSizes(Struct, frozen=True):
    by_key: dict[str, HeldSize]


@dataclass(frozen=True)
class SplitEvidence:
    time: int  # the exchange's; 0 until that is known
    modelled: Collection[str]
    breaks: Sequence[Break]
    prices: Mapping[str, float] = field(default_factory=dict)  # the last trades that are fresh


class SplitWatch:
    def __init__(
        self, sizes: PersistentDict[HeldSizes], restatements: PersistentDict[Restatement]
    ) -> None:
        self._stored, self._restatements = sizes, restatements
        self._of_accounts: dict[str, HeldSizes] = {}  # which state their own sizes at every start
        # For each restatement that no price has followed: the first time and price seen after it.
        self._first_seen: dict[tuple[str, Restatement], tuple[int, float]] = {}

    def check(self, books: Mapping[str, Book], market: SplitEvidence) -> dict[str, Book]:
        now, modelled, breaks = market.time, market.modelled, market.breaks
        if not now:
            return dict(books)
        before = {**self._stored.values, **self._of_accounts}
        restated = {s: r for s, r in self._restatements.values.items() if s in modelled}
        sizes = {
            name: _sizes(book, before.get(name), now, restated) for name, book in books.items()
        }
        splits = [each for each in breaks if each.ratio]
        awaited = {
            key: each
            for key, each in restated.items()
            if not any(s.symbol == key and each.explains(s.start) for s in splits)
        }
        first_prices = self._first_prices(awaited, market)
        for key in [key for key in awaited if self._trades_on(key, awaited[key], market)]:
            del awaited[key], restated[key]
        self._restatements.keep(restated)
        self._of_accounts = {n: s for n, s in sizes.items() if books[n].source == "account"}
        stated = {n: s for n, s in sizes.items() if n not in self._of_accounts}
        # A portfolio that is absent may come back with the next reload.
        absent = [item for item in self._stored.values.items() if item[0] not in books]
        self._stored.keep(dict(absent[-MOST_PORTFOLIOS:]) | stated)
        return {
            name: _flagged(
                _in_old_units(book, sizes[name], awaited, first_prices, market),
                sizes[name],
                splits,
                now,
            )
            for name, book in books.items()
        }

    def _first_prices(
        self, awaited: Mapping[str, Restatement], market: SplitEvidence
    ) -> dict[str, float]:
        self._first_seen = {
            (key, each): self._first_seen.get((key, each)) or (market.time, market.prices[key])
            for key, each in awaited.items()
            if key in market.prices or (key, each) in self._first_seen
        }
        return {key: price for (key, _), (_, price) in self._first_seen.items()}

    def _trades_on(self, key: str, restatement: Restatement, market: SplitEvidence) -> bool:
        """Whether its market has gone on with no jump. A halted one keeps its last price."""
        since, first = self._first_seen.get((key, restatement), (market.time, 0.0))
        is_late = market.time - since > _PRICE_FOLLOWS_WITHIN
        return is_late and market.prices.get(key, first) != first


def _sizes(
    book: Book, before: HeldSizes | None, now: int, restated: dict[str, Restatement]
) -> HeldSizes:
    """A size that changes while its cost does not is added to `restated`.

    A split does that. So does closing a position, and opening as many dollars at another price.
    """
    earlier = before.by_key if before else {}
    if book.missing:
        return HeldSizes(earlier)
    held = {}
    for key, size in book.sizes.items():
        old = earlier.get(key)
        if old and old.size == size:
            held[key] = old
            continue
        cost = _cost(book, key)
        held[key] = HeldSize(size, cost, now, old.size if old else 0.0)
        can_split = Contract.of(key).category in ("linear", "spot")
        if old and old.cost and old.size * size > 0 and can_split:
            ratio, same_cost = old.size / size, math.isclose(cost, old.cost, rel_tol=ROUNDING)
            if book.source == "account" and same_cost and abs(math.log(ratio)) >= LEAST_JUMP:
                restated[key] = Restatement(now, ratio)
    return HeldSizes(held)


def _cost(book: Book, key: str) -> float:
    return sum(h.size * (h.entry_price or 0) for h in book.holdings if h.key == key)


def _in_old_units(
    book: Book,
    sizes: HeldSizes,
    awaited: Mapping[str, Restatement],
    first_prices: Mapping[str, float],
    market: SplitEvidence,
) -> Book:
    """Converts a restated position back to its old units, until its price has split too."""
    for key, restatement in awaited.items():
        held, ratio = sizes.by_key.get(key), restatement.ratio
        if not (held and held.since >= restatement.time and restatement.explains(market.time)):
            continue
        first = first_prices.get(key)
        if book.source == "account" and not (
            first and _was_traded(book, key, ratio, market, first)
        ):
            undo = Split(1 / ratio)
            holdings = tuple(undo.holding(h) if h.key == key else h for h in book.holdings)
            why = f"{key} has been restated as if by a split, and its price has not yet followed"
            book = replace(book, holdings=holdings, unsure=why, equity=None)
    return book


def _was_traded(book: Book, key: str, ratio: float, market: SplitEvidence, first: float) -> bool:
    """Whether it was entered at the market's `first` price, and its own mark has not jumped."""
    cost, price = _cost(book, key), market.prices.get(key, first)
    return math.isclose(cost, book.sizes.get(key, 0) * first, rel_tol=_AT_THE_MARKET) and not (
        math.isclose(book.last_prices.get(key, price), price * ratio, rel_tol=_AT_THE_MARKET)
    )


def _flagged(book: Book, sizes: HeldSizes, splits: Sequence[Break], now: int) -> Book:
    for split in splits:
        held = sizes.by_key.get(split.symbol)
        if not held or Contract.of(split.symbol).is_sized_in_dollars:
            continue
        if split.ratio and not split.provisional and now - split.start < DAY:
            recent = {**book.recent_splits, split.symbol: Split(split.ratio)}
            book = replace(book, recent_splits=recent)
        if held.is_older_than(split):
            why = f"{split}, and the size held has not changed since"
            book = replace(book, unsure=why, equity=None)
    return book
