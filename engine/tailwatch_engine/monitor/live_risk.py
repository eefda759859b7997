"""One horizon's figures between closes, from the latest quotes."""

import math
from collections.abc import Mapping
from dataclasses import replace

from tailwatch_engine.core.missing import Missing
from tailwatch_engine.data.history import Series
from tailwatch_engine.data.price_filter import Quote
from tailwatch_engine.monitor.calculator import RiskCalculator
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.forming_bar import read_forming_bar
from tailwatch_engine.monitor.horizon import HorizonMonitor
from tailwatch_engine.monitor.rota import Rotas
from tailwatch_engine.monitor.snapshot import HorizonRisk, Implied
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.options import Surface


def live_market(
    monitor: HorizonMonitor,
    now: float,
    quotes: Mapping[str, Quote],
    outages: Mapping[Series, Missing],
) -> Market:
    rolling, model = monitor.model, monitor.model.current()
    stale = {symbol: why for (symbol, bar), why in outages.items() if bar == monitor.bar}
    missing = {**rolling.missing(model), **stale, **monitor.config.unmodelled}
    market = monitor.bare_market(now, missing, model)
    quoted = {symbol: quotes[symbol].price for symbol in missing if symbol in quotes}
    market = replace(market, other_prices={**market.other_prices, **quoted})
    if not model:
        return market
    bar = read_forming_bar(model, rolling.history, quotes, missing, monitor.config.restatements)
    prices = dict(zip(model.symbols, bar.prices.tolist(), strict=True))
    breaks = [*market.breaks, *bar.splits]
    distribution = monitor.spread_legs.settled(bar.distribution, model, quotes, missing)
    return replace(market, distribution=distribution, prices=prices, breaks=breaks)


def horizon_risk(
    monitor: HorizonMonitor, config: MonitorConfig, market: Market, kept: Rotas
) -> HorizonRisk:
    fit, model = monitor.model.fit_status, monitor.model.current()
    calculator = RiskCalculator(config, monitor.horizon, kept)
    explored = calculator.live_portfolios(market)
    risks = tuple(
        replace(
            risk, in_doubt=risk.in_doubt or monitor.evaluator.doubts(portfolio, fit.cutoff or 0)
        )
        for risk, portfolio in zip(explored, config.portfolios, strict=False)
    )
    figures = HorizonRisk(
        monitor.horizon, monitor.bar, fit, risks, calculator.scenarios(market), market
    )
    if not (model and market.distribution):
        return figures
    volatility = zip(model.symbols, market.distribution.of_prices.volatility.tolist(), strict=True)
    detectors = monitor.evaluator.detectors
    families = detectors.families if detectors else {}
    return replace(
        figures,
        prices={s: price for s, price in market.prices.items() if s not in market.missing},
        volatility={s: value for s, value in volatility if s not in market.missing},
        pairs={
            pair: each.read(families.get("/".join(pair), "student"))
            for pair, each in model.pair_dependences.items()
            if not market.why_not(pair)
        },
        fit_p_values=detectors.p_values if detectors else {},
        results=monitor.last.results if monitor.last else (),
        divergence={p: d for p, d in monitor.divergence.read().items() if not market.why_not(p)},
        implied={
            coin: _implied(market, coin, underlying)
            for coin, underlying in market.underlyings.items()
            if not market.why_not([underlying])
        },
    )


def _implied(market: Market, coin: str, underlying: str) -> Implied:
    level = market.options.surfaces.get(coin, Surface()).level
    skew = market.options.surfaces.get(coin, Surface()).skew
    return Implied(
        math.exp(level.values[-1]) if level.is_current(market.time) else None,
        float(skew.values[-1]) if skew.is_current(market.time) else None,
        market.implied(coin, underlying).level.history_share,
    )
