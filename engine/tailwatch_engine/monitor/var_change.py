"""Why VaR has moved since an earlier moment.

The present is turned into that moment in steps: first the positions, then the prices, and then each
factor's volatility. VaR is worked out after each step, on the same draws. What is still left of the
change is due to dependence. So the parts sum to the change, and no old copula need be stored.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.monitor.calculator import sample_of
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.portfolio.instrument import Instrument
from tailwatch_engine.portfolio.positions import Portfolio, Position
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.measures import Measure, measure, var_shares
from tailwatch_engine.risk.pricer import Pricer
from tailwatch_engine.risk.proxies import DUST

# By factor, the sizes of its log-return's lower and upper quantiles. A spread is "OWN/ANCHOR".
Tails = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class Earlier:
    """One portfolio on one horizon, as it was recorded."""

    time: int
    confidence: float
    var: float
    positions: Sequence[Position]
    quoted: Mapping[str, Instrument]  # its options, as they stood
    prices: Mapping[str, float]
    tails: Tails
    shares: Mapping[str, float]  # the largest of its `var_shares`


@dataclass(frozen=True)
class Part:
    usd: float
    by_symbol: Mapping[str, float]


@dataclass(frozen=True)
class VarChange:
    """`gone` were held then, and have no model now. Their effect is under `positions`.

    Unless they were dust, so is that of dependence, as the two cannot be told apart.
    """

    positions: Part
    prices: Part
    volatility: Part
    dependence: Part
    gone: Sequence[str]


def tails_of(market: Market, confidence: float) -> Tails:
    """Of every factor that a portfolio may need."""
    if not market.distribution:
        return {}
    distribution = Pricer(market).distribution_with(market.underlyings_with_forecast(), proxy=True)
    rows = zip(_factor_names(distribution), *_tails(distribution, confidence).tolist(), strict=True)
    return {name: (fall, rise) for name, fall, rise in rows if name not in market.missing}


def var_change(
    config: MonitorConfig, market: Market, portfolio: Portfolio, now: Measure, then: Earlier
) -> VarChange:
    """`now` is the portfolio's published measure on this market."""
    held = {position.symbol for position in portfolio.positions}
    gone = [p for p in then.positions if p.symbol not in held and market.why_not(p.factors)]
    kept = replace(portfolio, positions=tuple(p for p in then.positions if p not in gone))
    pricer = Pricer(market)
    if isinstance(untraded := pricer.value(kept), Missing):
        raise InputError(f"the earlier positions cannot be valued now: {untraded.detail}")
    distribution, unmoved = pricer.distribution_for(untraded), _as_then(untraded, then, market)

    def measured(valuation: Valuation, distribution: ReturnDistribution) -> Measure:
        sample = sample_of(config, distribution).repriced(valuation)
        return measure(sample, valuation.rows, valuation.notionals, [then.confidence])[0]

    steps = [
        now,
        measured(untraded, distribution),
        measured(unmoved, distribution),
        measured(unmoved, _with_tails(distribution, then.tails, then.confidence)),
    ]
    positions, prices, volatility = map(_part, steps, steps[1:])
    last = var_shares(steps[-1])
    rest = {s: last.get(s, 0.0) - share for s, share in then.shares.items()}
    dependence = Part(steps[-1].var - then.var, rest)
    dollars = (abs(p.size * then.prices.get(p.factors[0], np.inf) + p.notional) for p in gone)
    if sum(dollars) > DUST * unmoved.gross(market.pegs):
        closed = {p.symbol: rest.get(p.symbol, 0.0) for p in gone}
        positions = Part(positions.usd + dependence.usd, {**positions.by_symbol, **closed})
        dependence = Part(0.0, {})
    return VarChange(positions, prices, volatility, dependence, [p.symbol for p in gone])


def _part(after: Measure, before: Measure) -> Part:
    new, old = var_shares(after), var_shares(before)
    changes = {symbol: new.get(symbol, 0.0) - old.get(symbol, 0.0) for symbol in new | old}
    return Part(after.var - before.var, changes)


def _as_then(valuation: Valuation, then: Earlier, market: Market) -> Valuation:
    """The same positions at the earlier prices, with each option as it was quoted then."""
    positions = (
        replace(each, instrument=then.quoted.get(each.symbol, each.instrument))
        for each in valuation.portfolio.positions
    )
    return Valuation(
        replace(valuation.portfolio, positions=tuple(positions)),
        {factor: then.prices.get(factor, valuation.levels[factor]) for factor in valuation.factors},
        then.time,
        market.horizon,
        {s: replace(p, price=then.prices.get(s, p.price)) for s, p in valuation.proxies.items()},
    )


def _factor_names(distribution: ReturnDistribution) -> list[str]:
    symbols = distribution.symbols
    anchors = (symbols[distribution.anchor(column)] for column in range(len(symbols)))
    return [
        s if s == anchor else f"{s}/{anchor}" for s, anchor in zip(symbols, anchors, strict=True)
    ]


def _tails(distribution: ReturnDistribution, confidence: float) -> Floats:
    """With the shape (2, factors)."""
    z = distribution.innovations.from_scores(special.ndtri(confidence) * floats([[-1], [1]]))
    return floats([w * distribution.volatility for w in distribution.widths]) * np.abs(z)


def _with_tails(
    distribution: ReturnDistribution, tails: Tails, confidence: float
) -> ReturnDistribution:
    """Quantiles are matched, so that a refit's new shape of tail counts as volatility too."""
    now = _tails(distribution, confidence)
    names = enumerate(_factor_names(distribution))
    then = floats([tails.get(name, now[:, column]) for column, name in names]).T
    ratios = np.divide(then, now, out=np.ones_like(now), where=now > 0)
    falls, rises = distribution.widths
    return replace(distribution, widths=(falls * ratios[0], rises * ratios[1]))
