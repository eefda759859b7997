"""A portfolio in one moment's markets, as the hedging policy sees it. Any thread may ask."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.limits import LimitMeasure
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.times import distance_from_an_hour
from tailwatch_engine.monitor.advice import tradable_valuation
from tailwatch_engine.monitor.calculator import sample_of, stress_of
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.slow_passes import median_moves
from tailwatch_engine.portfolio.positions import Portfolio, Position
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.hedge import Bound, Constraint, Lot
from tailwatch_engine.risk.hedge_policy import Limit, Situation, worth_of_risk
from tailwatch_engine.risk.liquidation import MedianMoves, liquidating_moves, liquidation
from tailwatch_engine.risk.margin_bounds import TradedMargin
from tailwatch_engine.risk.market import Markets
from tailwatch_engine.risk.pricer import Pricer
from tailwatch_engine.risk.sampling import Sample

_ON_MARGIN = ("margin_left", "liquidation_chance")


@dataclass(frozen=True)
class Limited:
    """One of a portfolio's figures, and its limit. That on `margin_left` is a floor."""

    measure: LimitMeasure
    horizon: int | None  # a margin rate has none
    level: float  # the confidence, or the quantile of a scenario's loss
    scenario: str | None
    limit: float
    use: float | None = math.inf  # as published; None if that is of earlier positions


@dataclass(frozen=True)
class MarginAfter:
    """`liquidation_move` is the benchmark's nearest that liquidates; None if none does."""

    rate: float
    liquidation_move: float | None


def usual_horizon(markets: Markets, named: Sequence[int]) -> int:
    """For what has no horizon of its own: of those `named`, or else served, the nearest to 1h."""
    served = [h for h, each in markets.items() if each.prices.keys() - each.missing] or [*markets][
        :1
    ]
    return min(named or served, key=distance_from_an_hour)


class HedgeAdvisor:
    """Quantities are in the order of `lots`. Raises `InputError` if a figure cannot be had."""

    def __init__(
        self,
        config: MonitorConfig,
        markets: Markets,
        portfolio: Portfolio,
        limited: Sequence[Limited],
        lots: Mapping[str, Lot],
    ) -> None:
        self._config, self._portfolio = config, portfolio
        self._pricers = {horizon: Pricer(market) for horizon, market in markets.items()}
        self._limited, self._lots = limited, list(lots.values())
        self._tradable = [Position(s, instrument=lot.instrument) for s, lot in lots.items()]
        self._valuation, self._sample = cache(self._value), cache(self._draw)
        self._margin = cache(self._traded_margin)
        self._usual = usual_horizon(markets, [each.horizon for each in limited if each.horizon])

    def situation(self, gross: float) -> Situation:
        cvar = Limited("cvar", self._usual, max(self._config.confidences), None, 1.0)
        return Situation(
            self._pricers[self._usual].market.time,
            self.limits,
            self._lots,
            gross,
            self._bound(cvar),
            self._guards,
        )

    @cached_property
    def limits(self) -> list[Limit]:
        found = []
        for each in self._limited:
            market = self._pricers[each.horizon or self._usual].market
            season = market.season if each.horizon and not each.scenario else None
            bound = self._bound(each)
            use = bound.use(np.zeros(len(self._lots))) if each.use is None else each.use
            limit = Limit(bound, use, season.rise_ahead(market.time) if season else 1)
            if each.measure == "margin_rate":
                limit = replace(limit, kind="margin_rate")
            found.append(replace(limit, kind="margin") if each.measure in _ON_MARGIN else limit)
        return found

    def trade(self, quantities: Floats) -> Floats:
        return quantities * floats([lot.dollars for lot in self._lots])

    def figures(self, quantities: Floats) -> list[float]:
        """Each limited figure after these orders, in its own unit."""
        trade, found = self.trade(quantities), []
        for each, limit in zip(self._limited, self.limits, strict=True):
            horizon = each.horizon or self._usual
            if each.measure == "margin_left":
                sample = self._sample(horizon, each.scenario)
                found.append(self._margin(horizon).left(trade, sample, each.level))
            elif each.measure == "liquidation_chance":
                after = self._after(horizon, trade)
                found.append(liquidation(after, self._sample(horizon, None), None).chance)
            else:
                found.append(limit.bound.value(trade))
        return found

    def margin_after(self, quantities: Floats) -> MarginAfter | None:
        """None for a portfolio whose margin is not known."""
        if not self._portfolio.margin:
            return None
        trade = self.trade(quantities)
        moves = liquidating_moves(self._after(self._usual, trade), self._medians).values()
        return MarginAfter(self._margin(self._usual).rate(trade), min(moves, key=abs, default=None))

    def _bound(self, each: Limited) -> Constraint:
        horizon = each.horizon or self._usual
        if each.measure == "margin_rate":
            return self._margin(horizon).rate_bound(each.limit)
        valuation, sample = self._valuation(horizon), self._sample(horizon, each.scenario)
        if each.measure == "margin_left":
            return self._margin(horizon).left_bound(sample, each.level, each.limit)
        if each.measure == "liquidation_chance":
            return self._margin(horizon).chance_bound(sample, each.limit)
        return Bound(
            sample,
            valuation.notionals,
            [valuation.row_of(position) for position in self._tradable],
            each.level,
            each.measure == "cvar",
            most=each.limit,
            worth=worth_of_risk(horizon),
        )

    def _guards(self, safe_move: float) -> list[Constraint]:
        if not self._portfolio.margin:
            return []
        return self._margin(self._usual).guards(self._medians, safe_move)

    @cached_property
    def _medians(self) -> MedianMoves:
        distribution = self._pricers[self._usual].distribution_for(self._valuation(self._usual))
        if self._config.benchmark not in distribution.symbols:
            raise InputError(f"{self._config.benchmark} has no model, so margin cannot be checked")
        return median_moves(self._config, self._usual, distribution)

    def _after(self, horizon: int, trade: Floats) -> Valuation:
        """With the same rows, and the margin that the trade leaves."""
        after = replace(self._portfolio, margin=self._margin(horizon).after(trade))
        return tradable_valuation(self._pricers[horizon], after, self._tradable)

    def _value(self, horizon: int) -> Valuation:
        return tradable_valuation(self._pricers[horizon], self._portfolio, self._tradable)

    def _draw(self, horizon: int, name: str | None) -> Sample:
        valuation = self._valuation(horizon)
        distribution = self._pricers[horizon].distribution_for(valuation)
        if scenario := next((s for s in self._config.scenarios if s.name == name), None):
            return stress_of(self._config, distribution, scenario).sample.repriced(valuation)
        return sample_of(self._config, distribution, live=True).repriced(valuation)

    def _traded_margin(self, horizon: int) -> TradedMargin:
        if not self._portfolio.margin:
            raise InputError("its margin is not known")
        return TradedMargin(self._valuation(horizon), self._tradable, self._lots)
