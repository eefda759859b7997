"""What scheduled events add to a book's risk: now, and when the next one is in the horizon."""

from dataclasses import dataclass, replace

import numpy as np

from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.times import HOUR
from tailwatch_engine.data.calendar import Event
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.measures import Measure

WARNING = HOUR  # before an event enters a horizon


@dataclass(frozen=True)
class EventRisk:
    """A book's figures at their highest while the event is in the horizon, if nothing changes."""

    event: Event
    measures: tuple[Measure, ...]
    liquidation_chance: float | None = None


def market_at(event: Event, market: Market) -> Market | None:
    """With the volatility that the event will bring. None if the model has no calendar yet.

    A later event counts too if it will enter the horizon within the time of a warning.
    """
    if not (market.distribution and market.season and market.season.events):
        return None
    first = max(event.time - market.horizon, market.time)
    peak = market.season.highest(first, max(event.time, market.time + WARNING))
    rise = peak / market.season.deviation(market.time)
    distribution = replace(market.distribution, volatility=_scaled(market.distribution, rise))
    return replace(market, distribution=distribution)


def scheduled_rise(market: Market, distribution: ReturnDistribution, exposures: Floats) -> float:
    """A book's √(eᵀΣe), for its dollar deltas e, over the same with no event in the horizon."""
    if not market.season or (rise := market.season.scheduled(market.time)) == 1:
        return 1.0
    factors, correlation = distribution.factor_exposures(exposures), distribution.copula.correlation
    now, without = factors * distribution.volatility, factors * _scaled(distribution, 1 / rise)
    variance = float(without @ correlation @ without)
    return max(float(now @ correlation @ now) / variance, 1.0) ** 0.5 if variance > 0 else 1.0


def _scaled(distribution: ReturnDistribution, rise: float) -> Floats:
    """The volatilities, of which events move only the prices'."""
    rises = np.full(len(distribution.symbols), rise)
    rises[distribution.non_prices] = 1.0
    return floats(distribution.volatility * rises)
