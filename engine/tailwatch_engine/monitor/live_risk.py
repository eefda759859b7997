"""One horizon's figures between closes, from the latest quotes."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from tailwatch_engine.core.missing import Missing
from tailwatch_engine.data.history import Series
from tailwatch_engine.data.price_filter import Quote
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.model.copulas.vine import REACH
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.model.rolling.rolling_model import FitStatus
from tailwatch_engine.model.rolling.schedule import bar_for
from tailwatch_engine.monitor.calculator import RiskCalculator
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.forming_bar import read_forming_bar
from tailwatch_engine.monitor.horizon import HorizonMonitor
from tailwatch_engine.monitor.snapshot import CopulaParameters, HorizonRisk, Implied
from tailwatch_engine.portfolio.option import QuotedOption
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.options import Surface
from tailwatch_engine.risk.pricer import Pricer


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


def portfolio_figures(calculator: RiskCalculator) -> HorizonRisk:
    """The prompt figures that need only the market, and nothing else of the model."""
    market, options = calculator.market, calculator.config.options.items()
    known = {s for s, o in options if o.expiry > market.time or market.payoff(o) is not None}
    held = (each for v in calculator.valued.values() for each in v.portfolio.instruments.items())
    quoted = {s: each for s, each in held if s in known and isinstance(each, QuotedOption)}
    return HorizonRisk(
        market.horizon,
        bar_for(market.horizon, calculator.config.finest_bar),
        FitStatus(None, 0, 0, ""),
        calculator.portfolios(),
        (),
        market.missing,
        market.breaks,
        {s: price for s, price in market.prices.items() if s not in market.missing},
        option_values=dict(
            zip(quoted, QuotedOption.marks([*quoted.values()]).tolist(), strict=True)
        ),
    )


def horizon_risk(monitor: HorizonMonitor, calculator: RiskCalculator) -> HorizonRisk:
    """All the prompt figures."""
    fit, model, market = monitor.model.fit_status, monitor.model.current(), calculator.market
    figures = portfolio_figures(calculator)
    risks = tuple(
        replace(risk, in_doubt=True)
        if monitor.evaluator.doubts(portfolio, fit.cutoff or 0)
        else risk
        for risk, portfolio in zip(figures.portfolios, calculator.config.portfolios, strict=False)
    )
    figures = replace(figures, fit=fit, portfolios=risks)
    if not (model and (distribution := market.distribution)):
        return figures
    volatility = zip(model.symbols, distribution.of_prices.volatility.tolist(), strict=True)
    detectors = monitor.evaluator.detectors
    families = detectors.families if detectors else {}
    return replace(
        figures,
        volatility={s: value for s, value in volatility if s not in market.missing},
        pairs={
            pair: each.read(
                families.get("/".join(pair), "student"), in_var=model.is_drawn_from(each)
            )
            for pair, each in model.pair_dependences.items()
            if not market.why_not(pair)
        },
        fit_p_values=detectors.p_values if detectors else {},
        results=monitor.last.results if monitor.last else (),
        divergence={p: d for p, d in monitor.divergence.read().items() if not market.why_not(p)},
        implied={
            coin: _implied(calculator.pricer, coin, underlying)
            for coin, underlying in market.underlyings_with_forecast().items()
        },
        anchors={
            model.symbols[c]: model.symbols[distribution.anchor(c)] for c in distribution.spreads
        },
        copula=_copula_parameters(distribution, monitor.config, market.missing),
        copulas={name: calculator.copula_of(each) for name, each in calculator.valued.items()},
    )


def _copula_parameters(
    distribution: ReturnDistribution, config: MonitorConfig, missing: Collection[str]
) -> CopulaParameters:
    symbols, copula, vine = distribution.symbols, distribution.of_prices.copula, distribution.vine
    columns = {symbol: c for c, symbol in enumerate(symbols) if symbol not in missing}
    correlation = {
        (a, b): float(copula.correlation[columns[a], columns[b]])
        for a, b in config.watched_pairs
        if a in columns and b in columns
    }
    first_tree: dict[tuple[str, str], PairCopula] = {}
    for (own, partner), pair in vine.first_tree.items() if vine else ():
        names = symbols[own], symbols[partner]
        first_tree |= {names: pair} if names in correlation else {names[::-1]: pair.transposed}
    reach = None
    if vine and config.benchmark in columns:
        moves = distribution.of_prices.moves(np.array([[-REACH], [REACH]]))
        reach = tuple(moves[:, columns[config.benchmark]].tolist())
    return CopulaParameters(copula.nu, correlation, first_tree, reach)


def _implied(pricer: Pricer, coin: str, underlying: str) -> Implied:
    surface, time = pricer.market.options.surfaces.get(coin, Surface()), pricer.market.time
    return Implied(
        math.exp(surface.level.values[-1]) if surface.level.is_current(time) else None,
        float(surface.skew.values[-1]) if surface.skew.is_current(time) else None,
        pricer.implied(coin, underlying).level.history_share,
    )
