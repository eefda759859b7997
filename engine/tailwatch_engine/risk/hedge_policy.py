"""When to hedge, by how much, and when to lift a hedge. The daemon and the backtest both ask here.

A hedge is made or added to at once, when a limit breaks. It is lifted slowly, since volatility has
a daily shape: a limit that breaks each New York morning mends each night. No hedge is made
for the rise that a scheduled event brings, which passes by itself: the caller raises the limit by
as much. Nor is one lifted then.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import optimize

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.times import DAY, HOUR, round_up
from tailwatch_engine.model.marginals.seasonality import Season
from tailwatch_engine.risk.hedge import Constraint, Lot, best_order, is_safe

# A trade may bring liquidation nearer only while it stays beyond this move of the benchmark.
# Lifting a hedge gives the desk its own risk back, and so is allowed more.
SAFE_MOVE_TO_HEDGE, SAFE_MOVE_TO_LIFT = 0.5, 0.1

# A part of a hedge is lifted only if it is (this · cost per dollar)^⅓ of the whole, which is a
# fifth at Bybit's usual costs. The cube root is that of every no-trade band under proportional
# costs (Rogers 2004).
_BAND_SCALE = 10.0
_UNCOVERED_UNDER = 0.5  # of the gross dollars that the hedge was made for
_PRECISION = 0.005  # of a share of the hedge
_STEPS_IN_A_WAIT = 48

Why = Literal["calm", "uncovered", "adds_risk"]


@dataclass(frozen=True)
class Limit:
    bound: Constraint
    use: float = math.inf  # as published, which decides whether it is broken
    season: float = 1.0  # its figure at the coming day's busiest hour, over its figure now
    is_on_margin: bool = False
    # False for a figure that any new position raises, since that is no reason to keep a hedge.
    keeps_hedge: bool = True
    figure: Callable[[Floats], float] | None = None  # after a trade, if not the bound's value


@dataclass(frozen=True)
class Situation:
    """A book with its hedge in it. Trades are in the instruments of `lots`."""

    time: float
    limits: Sequence[Limit]
    lots: Sequence[Lot]
    gross: float  # the book's dollars, without its hedge
    cvar: Constraint  # by which a hedge is seen to add risk, whatever the limits measure
    guards: Callable[[float], Sequence[Constraint]] = lambda safe_move: ()


@dataclass(frozen=True)
class Needs:
    """What the policy remembers of one hedge. Sizes are gross dollars, at the prices paid."""

    covered: float = 0.0  # the book's gross dollars, when the hedge last changed
    # Sizes that have been needed, each with when it is forgotten. Later ones are smaller.
    sizes: tuple[tuple[int, float], ...] = ()

    def noting(self, time: float, size: float, wait: int) -> "Needs":
        until = round_up(int(time) + wait, max(wait // _STEPS_IN_A_WAIT, 1))
        # An entry from beyond the wait was made under other settings, or another clock.
        kept = [(min(end, until), each) for end, each in self.sizes if end > time]
        if not any(end == until and each >= size for end, each in kept):
            kept = [*((end, each) for end, each in kept if each > size), (until, size)]
        return replace(self, sizes=tuple(kept))


@dataclass(frozen=True, eq=False)
class Review:
    needs: Needs
    quantities: Floats  # that lift the hedge, or a part of it; zeros to keep it
    why: Why


@dataclass(frozen=True)
class HedgePolicy:
    target: float = 0.8  # of a limit, to which a hedge brings its figure
    wait: int = 9 * HOUR  # for which a hedge must have been unneeded

    def __post_init__(self) -> None:
        if not (0 < self.target <= 1 and self.wait >= 0):
            raise InputError("a policy needs a target of 0 to 1, and a wait that is not negative")

    def bounds(self, limits: Sequence[Limit]) -> list[Constraint]:
        """A broken limit is brought to the target. Any other must only stay unbroken."""
        return [each.bound.scaled(self.target if each.use > 1 else 1) for each in limits]

    def hedge(self, now: Situation) -> Floats:
        """The quantity of each lot to trade. It is zero unless a limit is broken."""
        if not any(limit.use > 1 for limit in now.limits):
            return np.zeros(len(now.lots))
        guards = [*now.guards(SAFE_MOVE_TO_HEDGE), *_no_worse(now, 1.0)]
        return best_order(self.bounds(now.limits), now.lots, now.gross, guards)

    def changed(self, needs: Needs, time: float, size: float, gross: float, *, grew: bool) -> Needs:
        """After a fill has made the hedge this `size`, on a book of `gross` dollars."""
        needs = replace(needs, covered=gross)
        return needs.noting(time, size, self.wait) if grew else needs

    def review(self, now: Situation, held: Floats, size: float, needs: Needs) -> Review:
        """Whether to lift any of a hedge of this `size`, of which `held` is in each lot.

        What the coming day's busiest hour would need is always kept. So is the most that was
        needed during the wait, unless the positions have gone or that much adds to the risk.
        """
        dollars = held * floats([lot.dollars for lot in now.lots])
        limits = [limit for limit in now.limits if limit.keeps_hedge]

        def peak_use(kept: float) -> float:
            uses = (each.season * each.bound.use((kept - 1) * dollars) for each in limits)
            return max(uses, default=0.0)

        def cvar(kept: float) -> float:
            return now.cvar.value((kept - 1) * dollars)

        needed, band = _least_share(peak_use, self.target), _band(now.lots, dollars)
        needs = needs.noting(
            now.time, math.ceil(needed / _PRECISION) * _PRECISION * size, self.wait
        )
        why: Why = "calm"
        keep = min(needs.sizes[0][1] / size, 1.0)
        if now.gross < _UNCOVERED_UNDER * needs.covered:
            keep, why = needed, "uncovered"
        elif needed < 1 - band and cvar(1 - band) < cvar(1):
            least = _lowest(cvar)
            keep, why = max(needed, min(keep, least * (least > band))), "adds_risk"
        if keep > 1 - band:
            return Review(needs, np.zeros(len(held)), why)
        guards = [*now.guards(SAFE_MOVE_TO_LIFT), *_no_worse(now, self.target)]
        shares = np.linspace(keep, 1 - band, 8)
        keep = next((s for s in shares if is_safe(guards, (s - 1) * dollars)), 1.0)
        lifted = (lot.neighbours(q)[-1] for lot, q in zip(now.lots, (keep - 1) * held, strict=True))
        return Review(needs, floats(list(lifted)), why)


def season_ahead(season: Season | None, time: float) -> float:
    """For `Limit.season`. An event's rise counts here, so that a hedge is kept through it."""
    return season.rise_ahead(time) * season.scheduled(time) if season else 1.0


def worth_of_risk(horizon: int) -> float:
    """The most that is paid to remove a dollar of loss over this horizon.

    A hedge serves for about a day, and risk grows as the root of time.
    """
    return math.sqrt(max(DAY / horizon, 1))


def _no_worse(now: Situation, share: float) -> list[Constraint]:
    """No trade takes a limit on margin over this share of itself, or further over it."""
    margins = (limit.bound for limit in now.limits if limit.is_on_margin)
    return [bound.scaled(max(bound.use(np.zeros(len(now.lots))), share)) for bound in margins]


def _band(lots: Sequence[Lot], dollars: Floats) -> float:
    """The least share of a hedge that is worth a trade."""
    cost = sum(lot.cost_of(-each) for lot, each in zip(lots, dollars.tolist(), strict=True) if each)
    return float(np.clip(np.cbrt(_BAND_SCALE * cost / np.abs(dollars).sum()), 0.02, 0.9))


def _least_share(use: Callable[[float], float], most: float) -> float:
    """The least share in [0, 1] at which a convex `use` is within `most`, or else is lowest."""
    if use(0.0) <= most:
        return 0.0
    enough, whole = 1.0, use(1.0)
    if whole > most:
        enough = 1.0 if use(1 - 4 * _PRECISION) >= whole else _lowest(use)
        if enough == 1 or use(enough) > most:
            return enough
    return float(optimize.brentq(lambda share: use(share) - most, 0, enough, xtol=_PRECISION))


def _lowest(figure: Callable[[float], float]) -> float:
    found = optimize.minimize_scalar(figure, bounds=(0, 1), options={"xatol": _PRECISION})
    return 0.0 if figure(0.0) <= found.fun else float(found.x)
