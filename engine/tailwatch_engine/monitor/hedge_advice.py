"""A portfolio in one moment's markets, as the hedging policy sees it. Any thread may ask."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.times import distance_from_an_hour
from tailwatch_engine.monitor.advice import tradable_valuation
from tailwatch_engine.monitor.calculator import sample_of, stress_of
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.replayed import ReplayedScenario
from tailwatch_engine.monitor.slow_passes import median_moves
from tailwatch_engine.portfolio.positions import Portfolio, Position
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.crashes import WORST_CRASH, CrashedBook
from tailwatch_engine.risk.hedge import Bound, Constraint, Lot
from tailwatch_engine.risk.hedge_policy import Limit, Situation, season_ahead, worth_of_risk
from tailwatch_engine.risk.liquidation import MedianMoves, liquidating_moves, liquidation
from tailwatch_engine.risk.margin_bounds import TradedMargin
from tailwatch_engine.risk.market import Markets
from tailwatch_engine.risk.pricer import Pricer
from tailwatch_engine.risk.sampling import Sample


@dataclass(frozen=True)
class Limited:
    """One of a portfolio's limits. `make` states it in terms of the advisor's draws and trades."""

    make: Callable[["HedgeAdvisor"], Limit]
    horizon: int | None
    use: float | None = math.inf  # as published; None if that is of earlier positions


@dataclass(frozen=True)
class MarginAfter:
    """`liquidation_move` is the benchmark's nearest that liquidates; None if none does."""

    rate: float
    liquidation_move: float | None


def usual_horizon(markets: Markets, named: Sequence[int]) -> int:
    """For what has no horizon of its own: of those `named`, or else served, the nearest to 1h."""
    served = [h for h, each in markets.items() if each.prices.keys() - each.missing]
    return min(named or served or [*markets][:1], key=distance_from_an_hour)


class HedgeAdvisor:
    """Quantities are in the order of `lots`. Raises `InputError` if a figure cannot be had.

    A horizon of None means the `usual_horizon`.
    """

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
        cvar = self.loss_bound(None, None, max(self._config.confidences), 1.0, is_cvar=True)
        time = self._pricers[self._usual].market.time
        return Situation(time, self.limits, self._lots, gross, cvar, self._guards)

    @cached_property
    def limits(self) -> list[Limit]:
        found, no_trade = [], np.zeros(len(self._lots))
        for each in self._limited:
            limit = each.make(self)
            use = limit.bound.use(no_trade) if each.use is None else each.use
            found.append(replace(limit, use=use))
        return found

    def trade(self, quantities: Floats) -> Floats:
        return quantities * floats([lot.dollars for lot in self._lots])

    def figures(self, quantities: Floats) -> list[float]:
        """Each limited figure after these orders, in its own unit."""
        trade = self.trade(quantities)
        return [(limit.figure or limit.bound.value)(trade) for limit in self.limits]

    def margin_after(self, quantities: Floats) -> MarginAfter | None:
        """None for a portfolio whose margin is not known."""
        if not self._portfolio.margin:
            return None
        trade = self.trade(quantities)
        moves = liquidating_moves(self._after(self._usual, trade), self._medians).values()
        return MarginAfter(self._margin(self._usual).rate(trade), min(moves, key=abs, default=None))

    def loss_bound(
        self,
        horizon: int | None,
        scenario: str | None,
        level: float,
        most: float,
        *,
        is_cvar: bool = False,
    ) -> Bound:
        """On the loss at the quantile `level`, or on the mean loss beyond it."""
        horizon = horizon or self._usual
        valuation, sample, level = self._outcomes(horizon, scenario, level)
        columns = [valuation.row_of(position) for position in self._tradable]
        worth = worth_of_risk(horizon)
        return Bound(sample, valuation.notionals, columns, level, is_cvar, most=most, worth=worth)

    def margin_left_limit(
        self, horizon: int | None, scenario: str | None, level: float, least: float
    ) -> Limit:
        """On the free margin that is exceeded with a chance of `level`."""
        valuation, sample, level = self._outcomes(horizon or self._usual, scenario, level)
        margin = self._margin_of(valuation)
        return Limit(
            margin.left_bound(sample, level, least),
            is_on_margin=True,
            figure=partial(margin.left, repriced=sample, level=level),
        )

    def _outcomes(
        self, horizon: int, name: str | None, level: float
    ) -> tuple[Valuation, Sample, float]:
        """Repriced, with the quantile that is limited. A path's bad case is its worst point."""
        config, pricer, valuation = self._config, self._pricers[horizon], self._valuation(horizon)
        scenario = next((each for each in config.scenarios if each.name == name), None)
        if name == WORST_CRASH and not scenario:
            return *self._crashed, 1.0
        if scenario and name in config.paths:
            replayed = ReplayedScenario(config, pricer, scenario)
            exact = replayed.exact(valuation)
            if level > 0.5:
                path = exact or replayed.modelled(valuation)
                return path.valuation, path.sample, 1.0
            if exact:
                return exact.valuation, Sample.equally_weighted(exact.returns[:, -1:]), 1.0
        return valuation, self._sample(horizon, name), level

    @cached_property
    def _crashed(self) -> tuple[Valuation, Sample]:
        """Every point of every crash."""
        book = CrashedBook(self._valuation(self._usual), self._pricers[self._usual].market)
        if not (paths := list(map(book.through, self._config.crashes))):
            raise InputError("no crash has ended yet")
        return book.valuation, Sample.equally_weighted(np.hstack([path.returns for path in paths]))

    def exposure_bound(
        self, grouped: Callable[[Mapping[str, float]], list[list[str]]], most: float
    ) -> Bound:
        """On the largest net delta of any group of rows: the worst loss if one moved by ±100%."""
        valuation = self.valuation(None)
        deltas = np.zeros(len(valuation.rows))
        deltas[: len(valuation.factors)] = valuation.exposures
        groups = grouped(dict(zip(valuation.factors, deltas.tolist(), strict=False)))
        moves = floats([np.isin(valuation.rows, group) for group in [*groups, []]]).T
        sample = Sample.equally_weighted(np.hstack((moves, -moves)))
        columns = [valuation.row_of(position) for position in self._tradable]
        return Bound(sample, deltas, columns, 1 - 1e-6, is_cvar=False, most=most, worth=1.0)

    def valuation(self, horizon: int | None) -> Valuation:
        return self._valuation(horizon or self._usual)

    def sample(self, horizon: int | None, scenario: str | None) -> Sample:
        return self._sample(horizon or self._usual, scenario)

    def margin(self, horizon: int | None) -> TradedMargin:
        return self._margin(horizon or self._usual)

    def liquidation_chance(self, horizon: int | None, trade: Floats) -> float:
        after = self._after(horizon or self._usual, trade)
        return liquidation(after, self.sample(horizon, None), None).chance

    def season(self, horizon: int | None) -> float:
        """Volatility at the coming day's busiest hour, over volatility now."""
        market = self._pricers[horizon or self._usual].market
        return season_ahead(market.season, market.time)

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
        return self._margin_of(self._valuation(horizon))

    def _margin_of(self, valuation: Valuation) -> TradedMargin:
        if not self._portfolio.margin:
            raise InputError("its margin is not known")
        return TradedMargin(valuation, self._tradable, self._lots)
