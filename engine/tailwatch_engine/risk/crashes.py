"""Real crashes and squeezes, replayed on today's book.

A symbol follows its own bars where they are known. Otherwise a stand-in moves it: another symbol
of its coin, or else the path of its class.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from tailwatch_engine.core.missing import Missing
from tailwatch_engine.core.numeric import Floats, Ints, floats
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.model.factors.listing import Listing
from tailwatch_engine.model.implied.dynamics import LEVEL, SKEW, Prior
from tailwatch_engine.portfolio.option import implied_factors
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.orders import OrderLoss
from tailwatch_engine.risk.paths import (
    AT_CLOSE,
    AT_HIGH,
    AT_LOW,
    PricePath,
    ValuedPath,
    coarsened,
)
from tailwatch_engine.risk.periods import Period

WORST_CRASH = "worst_crash"  # the name by which a limit refers to all of them
LARGE_COINS = frozenset(("BNB", "SOL", "XRP", "ADA", "DOGE", "TRX"))

_LONGEST_GAP = 3_600  # seconds. Past it, a symbol's own bars may lack the crash's worst point.


@dataclass(frozen=True)
class CrashLoss:
    """One portfolio in one crash. `time` is the start of the bar of its worst loss.

    `margin_left` is the least free margin on the way. Under 0 it was `liquidated`, and the losses
    are those of positions that were kept all the same. `stood_in` are the symbols that had no bars
    of their own, and `stood_in_dollars` is their gross exposure.
    """

    name: str
    title: str
    worst_loss: float
    time: int
    end_loss: float
    margin_left: float | None
    liquidated: bool | None
    stood_in: tuple[str, ...]
    stood_in_dollars: float
    parts: Mapping[str, float] = field(default_factory=dict)  # of its worst loss, by symbol
    orders: OrderLoss | Missing | None = None  # if any rest


@dataclass(frozen=True, eq=False)
class Crash:
    """Its `name` is the UTC day of its worst move.

    `classes` has a few bars for each class of coin, as `class_of` names them, and for "iv:BTC" and
    "iv:ETH" where there was an index. A class of stablecoin that it lacks kept its peg.
    """

    name: str
    title: str
    is_squeeze: bool
    classes: PricePath
    own: PricePath | None = None  # of the symbols whose bars are known

    @cached_property
    def period(self) -> Period:
        return Period(int(self.classes.edges[0]), int(self.classes.edges[-1]))

    def own_moves(self, symbol: str, bars: Bars) -> Floats | None:
        """None unless these bars cover the whole of it."""
        period = self.period
        starts = bars.between(period.start - bars.seconds, period.end).starts
        if np.diff(starts).max(initial=0) - bars.seconds >= _LONGEST_GAP:
            return None
        return period.moves_in(symbol, bars.between(-(2**62), period.end))

    def with_own(self, bar: int, moves: Mapping[str, Floats | None]) -> Self:
        known = {symbol: each for symbol, each in moves.items() if each is not None}
        return replace(self, own=PricePath(self.period.edges(bar), known) if known else None)


def class_of(listing: Listing, *, is_long: bool) -> str:
    """Coins of one class went far apart, so each side gets the quartile that is worse for it."""
    if listing.coin in ("BTC", "ETH", "USDC", "USDT"):
        return listing.coin
    kind = "peg" if listing.is_peg else "large" if listing.coin in LARGE_COINS else "small"
    return f"{kind} {'long' if is_long else 'short'}"


class CrashedBook:
    """One portfolio, to be taken through crashes. They pass at once, so no option decays."""

    def __init__(
        self, valuation: Valuation, market: Market, sides: Mapping[str, int] | None = None
    ) -> None:
        """A coin that is not held is taken to be on the side that its orders have in `sides`."""
        self.valuation = own = valuation.unproxied().over(0)
        self._underlyings = own.portfolio.option_underlyings
        implied = {factor for coin in self._underlyings for factor in implied_factors(coin)}
        exposures = zip(own.factors, own.exposures.tolist(), strict=True)
        self._dollars = {symbol: each for symbol, each in exposures if symbol not in implied}
        self._listings = {s: _listing(s, market) for s in self._dollars}
        net = defaultdict[str, float](float)
        for symbol, listing in self._listings.items():
            net[listing.coin] += self._dollars[symbol]
        for symbol, listing in self._listings.items():
            net[listing.coin] = net[listing.coin] or (sides or {}).get(symbol, 0)
        self._classes = {s: class_of(x, is_long=net[x.coin] > 0) for s, x in self._listings.items()}

    def loss(self, crash: Crash) -> CrashLoss:
        valued, known = self.through(crash), crash.own.moves if crash.own else {}
        worst, symbols = valued.worst, [s for s in self._listings if s not in known]
        levels = (implied_factors(coin)[0] for coin in self._underlyings)
        return CrashLoss(
            crash.name,
            crash.title,
            worst.loss,
            worst.time,
            float(valued.losses[-1]),
            worst.margin_left,
            worst.liquidated,
            (*symbols, *(level for level in levels if level not in crash.classes.moves)),
            float(sum(abs(self._dollars[symbol]) for symbol in symbols)),
            valued.parts(),
        )

    def through(self, crash: Crash) -> ValuedPath:
        known = crash.own.moves if crash.own else {}
        own = {symbol: known[symbol] for symbol in self._listings if symbol in known}
        coins = [each for symbol, each in own.items() if not self._listings[symbol].is_peg]
        grid = _Grid(crash, coins or [*own.values()])
        moves = self._stand_ins(own, grid) | own
        for coin, underlying in self._underlyings.items():
            level, skew, *_ = implied_factors(coin)
            # Any other coin's options take ETH's index, as the wilder of the two.
            index = next((s for s in (level, "iv:ETH", "iv:BTC") if s in crash.classes.moves), None)
            moves[level] = (
                grid.of(index, is_inverted=not crash.is_squeeze)
                if index
                else _response(LEVEL, moves[underlying])
            )
            moves[skew] = _response(SKEW, moves[underlying])
        return ValuedPath.of(self.valuation, PricePath(grid.edges, moves))

    def _stand_ins(self, own: Mapping[str, Floats], grid: "_Grid") -> dict[str, Floats]:
        listings = self._listings
        if not (others := [symbol for symbol in listings if symbol not in own]):
            return {}
        kin = {listings[s].coin: s for s in sorted(own, key=len)[::-1] if not listings[s].currency}
        wanted = {self._classes[s] for s in others if listings[s].coin not in kin}
        classes = {name: grid.of(name) for name in wanted}
        in_dollars = {
            s: own[kin[coin]] if (coin := listings[s].coin) in kin else classes[self._classes[s]]
            for s in others
        }
        # What is quoted in a stablecoin rises as that coin falls.
        pegs = {**own, **in_dollars}
        return {
            s: (1 + each) / (1 + pegs[peg]) - 1 if (peg := listings[s].currency) in pegs else each
            for s, each in in_dollars.items()
        }


class _Grid:
    """The bars on which a book is valued: those of its `leaders`, or else the classes' own.

    Within each of a class's few bars, the class stands as far between its low and its high as the
    leaders' mean stands between theirs. So a stand-in falls when the rest of the book does.
    """

    def __init__(self, crash: Crash, leaders: Sequence[Floats]) -> None:
        self._classes, self._leaders = crash.classes, leaders
        self.edges = crash.own.edges if crash.own and leaders else crash.classes.edges

    def of(self, name: str, *, is_inverted: bool = False) -> Floats:
        """If it `is_inverted`, it is at its high when prices are at their low."""
        if (moves := self._classes.moves.get(name)) is None:
            return np.zeros((len(self.edges) - 1, 3))
        order = [AT_HIGH, AT_LOW, AT_CLOSE] if is_inverted else [AT_LOW, AT_HIGH, AT_CLOSE]
        if not self._leaders:
            return moves[:, order]
        firsts, rows, shares = self._places
        ends = coarsened(moves, firsts)[:, order][rows]
        found = ends[:, [AT_LOW]] + shares * (ends[:, [AT_HIGH]] - ends[:, [AT_LOW]])
        found[-1, AT_CLOSE] = moves[-1, AT_CLOSE]
        return floats(found)

    @cached_property
    def _places(self) -> tuple[Ints, Ints, Floats]:
        """The classes' bars that begin on our edges; which holds each of ours; and the shares."""
        starts, theirs = self.edges[:-1], self._classes.edges[:-1]
        common = np.intersect1d(starts, theirs, assume_unique=True)
        rows, mean = common.searchsorted(starts, "right") - 1, np.mean(self._leaders, axis=0)
        ends = coarsened(mean, starts.searchsorted(common))[rows]
        low, width = ends[:, [AT_LOW]], ends[:, [AT_HIGH]] - ends[:, [AT_LOW]]
        if_still = np.tile([0.0, 1.0, 0.5], (len(starts), 1))
        shares = np.divide(mean - low, width, out=if_still, where=width > 0)
        return theirs.searchsorted(common), rows, shares


def _listing(symbol: str, market: Market) -> Listing:
    listing = market.listings.get(symbol) or Listing(symbol, symbol)
    return replace(listing, is_peg=True) if symbol in market.pegs else listing


def _response(prior: Prior, moves: Floats) -> Floats:
    """The move of an implied factor that usually goes with these moves of its coin."""
    logs = np.log1p(moves)
    return floats(np.expm1(np.where(logs < 0, -prior.on_falls, prior.on_rises) * logs))
