"""Which risk factor each symbol stands for, found from listings and from prices.

A coin has one *price* factor, which is its `anchor`'s. Each further symbol on that coin has a
*spread* to the anchor. A *peg* is a stablecoin. Series that are alike form a `Pool`, and share the
parameters of their marginals.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailwatch_engine.core.numeric import Flags, Floats, Ints, floats
from tailwatch_engine.core.times import DAY, HOUR, WEEK
from tailwatch_engine.model.factors.listing import Listing
from tailwatch_engine.model.marginals.returns import Returns

# Moves are compared over this many bars, since single bars are mostly noise in a thin market.
_LAG = 24
_MOST_SAMPLES, _FEWEST_SAMPLES = 2_000, 20
# Two series are one coin if their ratio moves less than this share as much as they do. That is a
# correlation of about 0.99, which different coins do not keep up.
_SAME_COIN = 0.15
# Past this share they are two coins, whatever their names. That is a correlation of about 0.9.
_TWO_COINS = 0.45
# A peg spends most of its time this near 1, and mostly moves less than this in an hour.
_PEG_BAND, _PEG_SHARE, _PEG_MOVE = 0.005, 0.8, 0.0003
# Low enough to keep a loosely linked coin in its pool, and to leave an unrelated series out.
_LEAST_CORRELATION = 0.3
# Coins only slow down at weekends, and stocks stop.
_MOST_WEEKEND_RATIO = 2.0
# A tick is coarse if this share of bars, and twice the finest series' share, close unchanged.
_COARSE = 0.05
# A series is still if this share of its bars close unchanged, or its weekends are under this share
# of its weekdays. No continuous distribution then passes a test of fit.
_STILL = 0.25
_WELL_OBSERVED = 0.9  # of the best count of bars among a coin's symbols


@dataclass(frozen=True)
class Pool:
    columns: tuple[int, ...]
    fitted: tuple[int, ...]  # those that decide its parameters; the others only borrow them


@dataclass(frozen=True)
class Structure:
    """By column. An anchor is its own, and a `currencies` entry of −1 is the usual currency."""

    anchors: tuple[int, ...]
    currencies: tuple[int, ...]
    pegs: tuple[int, ...] = ()
    still: tuple[int, ...] = ()  # series that often do not move at all

    @cached_property
    def spreads(self) -> list[int]:
        return [column for column, anchor in enumerate(self.anchors) if column != anchor]

    @cached_property
    def links(self) -> Ints:
        """A row for each spread: its column, its anchor's, and its currency's."""
        return np.array([(c, self.anchors[c], self.currencies[c]) for c in self.spreads])

    @cached_property
    def loadings(self) -> Floats:
        """A, such that the symbols' log-returns are A times the factors'."""
        matrix = np.eye(len(self.anchors))
        for column in self.spreads:
            matrix[column, self.anchors[column]] = 1
            if self.currencies[column] >= 0:
                matrix[column, self.currencies[column]] = -1
        return matrix

    def widened(self, count: int) -> "Structure":
        """With this many more factors at the end, each its own anchor."""
        anchors = (*self.anchors, *range(len(self.anchors), len(self.anchors) + count))
        return Structure(anchors, (*self.currencies, *[-1] * count), self.pegs, self.still)


class _Traits:
    """What each series is like, over a window."""

    def __init__(self, returns: Returns) -> None:
        lag = max(min(_LAG, len(returns) // (2 * _FEWEST_SAMPLES)), 1)
        self.prices = np.where(returns.age == 0, returns.log_price, np.nan)
        stride = len(returns) // _MOST_SAMPLES + 1
        self.moves = (self.prices[lag:] - self.prices[:-lag])[::stride]
        self.lag_hours = lag * returns.seconds / HOUR
        present = np.isfinite(returns.close)
        self.counts, self.recent = present.sum(axis=0), present[-len(returns) // 8 :].sum(axis=0)
        # From a series' first bar to its last, a bar with no trade is one that did not move.
        listed = (present.cumsum(axis=0) > 0) & (present[::-1].cumsum(axis=0)[::-1] > 0)
        listed &= present.any(axis=1, keepdims=True)
        sizes = np.abs(np.nan_to_num(returns.close))
        weekend = ((returns.ends - returns.seconds + 3 * DAY) % WEEK >= 5 * DAY)[:, None]
        self.unchanged = _mean(sizes == 0, listed)
        weekdays = np.maximum(_mean(sizes, listed & ~weekend), 1e-12)
        self.weekends = _mean(sizes, listed & weekend) / weekdays

    def is_peg(self, column: int) -> bool:
        prices, moves = (x[np.isfinite(x)] for x in (self.prices[:, column], self.moves[:, column]))
        return bool(
            len(moves) >= _FEWEST_SAMPLES
            and (np.abs(prices) < _PEG_BAND).mean() > _PEG_SHARE
            and np.median(np.abs(moves)) < _PEG_MOVE * math.sqrt(max(self.lag_hours, 1))
        )

    def same_coin(self, column: int, others: Sequence[int]) -> int | None:
        ratios = np.nan_to_num(self._ratio_moves(column, others), nan=np.inf)
        return others[int(ratios.argmin())] if len(others) and ratios.min() < _SAME_COIN else None

    def are_two_coins(self, column: int, other: int) -> bool:
        """False if there are too few prices to tell."""
        return bool(self._ratio_moves(column, [other])[0] > _TWO_COINS)

    def _ratio_moves(self, column: int, others: Sequence[int]) -> Floats:
        """The moves of its ratio to each other, as a share of that one's. NaN if unknown."""
        own, theirs = self.moves[:, [column]], self.moves[:, others]
        both = np.isfinite(own + theirs)
        ratios = _mean(np.abs(own - theirs), both) / np.maximum(_mean(np.abs(theirs), both), 1e-12)
        return np.where(both.sum(axis=0) < _FEWEST_SAMPLES, np.nan, ratios)

    @cached_property
    def alike(self) -> Flags:
        """For each pair, whether they move together and keep the same hours."""
        present, moves = np.isfinite(self.moves), np.nan_to_num(self.moves)
        # Capped, so that one crash does not make or break a likeness.
        cap = 4 * np.nan_to_num(_mean(np.abs(moves), present))
        moves = moves.clip(-cap, cap)
        squares = (moves**2).T @ present + 1e-30
        together = moves.T @ moves / np.sqrt(squares * squares.T) >= _LEAST_CORRELATION
        sleepier = self.weekends[:, None] * _MOST_WEEKEND_RATIO < self.weekends
        return np.asarray((together & ~sleepier & ~sleepier.T) | np.eye(len(together), dtype=bool))


def _mean(values: Floats | Flags, where: Flags) -> Floats:
    """Of each column. NaN if it has no rows."""
    counts = where.sum(axis=0)
    return floats(np.where(where, values, 0).sum(axis=0) / np.where(counts, counts, np.nan))


def find_structure(
    symbols: Sequence[str], listings: Mapping[str, Listing], returns: Returns, long_history: int
) -> tuple[Structure, list[Pool]]:
    """The largest pool is first. A series with under `long_history` bars only borrows."""
    traits, known = _Traits(returns), [listings.get(s) or Listing(s, s) for s in symbols]
    pegs = [c for c, listing in enumerate(known) if listing.is_peg or traits.is_peg(c)]
    anchors = _anchors(traits, known, pegs)
    places = {symbols[column]: column for column in pegs}
    currencies = tuple(
        places.get(listing.currency, -1) if anchor != c and not known[anchor].currency else -1
        for c, (listing, anchor) in enumerate(zip(known, anchors, strict=True))
    )
    quiet = (traits.unchanged > _STILL) | (traits.weekends < _STILL)
    still = {*pegs, *np.flatnonzero(quiet).tolist()}
    structure = Structure(tuple(anchors), currencies, tuple(pegs), tuple(sorted(still)))
    return structure, _pools(traits, structure, long_history)


def _anchors(traits: _Traits, listings: Sequence[Listing], pegs: Sequence[int]) -> list[int]:
    coins: dict[int, list[int]] = {}  # by the first of each one's columns
    for column in np.argsort(-traits.counts, kind="stable").tolist():
        others = [] if column in pegs else [first for first in coins if first not in pegs]
        coin = listings[column].coin
        namesakes = (f for f in others if any(listings[c].coin == coin for c in coins[f]))
        named = next((f for f in namesakes if not traits.are_two_coins(column, f)), None)
        first = traits.same_coin(column, others) if named is None else named
        coins.setdefault(column if first is None else first, []).append(column)
    anchors = list(range(len(listings)))
    for columns in coins.values():
        counts, recent = (x[columns].max() * _WELL_OBSERVED for x in (traits.counts, traits.recent))
        # Of those that are well observed, the plainest: as a rule the USDT perpetual.
        ranks = [
            (
                traits.counts[c] < counts,
                traits.recent[c] < recent,
                bool(listings[c].currency or listings[c].expiry),
                len(listings[c].symbol),
                c,
            )
            for c in columns
        ]
        for column in columns:
            anchors[column] = min(ranks)[-1]
    return anchors


def _pools(traits: _Traits, structure: Structure, long_history: int) -> list[Pool]:
    prices = [c for c, a in enumerate(structure.anchors) if c == a and c not in structure.pegs]
    long = traits.counts >= min(long_history, traits.counts[prices].max(initial=0))
    finest = min((traits.unchanged[c] for c in prices if long[c]), default=0.0)
    regular = [c for c in prices if long[c] and traits.unchanged[c] <= _COARSE + 2 * finest]
    fitted: dict[int, list[int]] = {}  # by the member that most others are like
    while regular:
        centre = regular[int(traits.alike[np.ix_(regular, regular)].sum(axis=1).argmax())]
        fitted[centre] = [column for column in regular if traits.alike[centre, column]]
        regular = [column for column in regular if column not in fitted[centre]]
    centres = list(fitted)
    pool_of: Ints = np.arange(len(structure.anchors))
    for centre, members in fitted.items():
        pool_of[members] = centre
    for column in set(prices).difference(*fitted.values()):
        fallback = column if long[column] else centres[0]
        pool_of[column] = next((c for c in centres if traits.alike[c, column]), fallback)
    pool_of = pool_of[list(structure.anchors)]
    return [
        Pool(tuple(np.flatnonzero(pool_of == centre).tolist()), tuple(fitted.get(centre, [centre])))
        for centre in dict.fromkeys([*centres, *pool_of.tolist()])
    ]
