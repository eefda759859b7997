"""A longer horizon holds a shorter one, whose finer bars show a crash first.

    Σ′ = A·V·max(Λ, 1)·Vᵀ·Aᵀ,     where Σ = A·Aᵀ, and A⁻¹·S·A⁻ᵀ = V·Λ·Vᵀ

Σ is the longer horizon's covariance, and S the least that the shorter one implies for it. Σ′ is at
least both of them for every book, hedged ones too. In calm it is simply Σ.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import linalg, special

from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.model.copulas.elliptical import unit_diagonal
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.model.marginals.innovations import Innovations
from tailwatch_engine.risk.market import Market

# A crash fades, so it grows with the horizon only as this power of what calm does. That is a little
# under the least that was measured: 1.6 times from 5m to 1h, and 2.2 from 1h to 24h.
_GROWTH = 0.3
_SCORES = special.ndtri(np.array([[0.001], [0.01], [0.05], [0.95], [0.99], [0.999]]))


def holding(longer: Market, shorter: Market) -> Market:
    """The `longer` market, with all the risk that the `shorter` one of the same moment has seen."""
    ours, theirs = longer.distribution, shorter.distribution
    if not (ours and theirs):
        return longer
    places = {symbol: column for column, symbol in enumerate(theirs.symbols)}
    pairs = [
        (column, places[symbol])
        for column, symbol in enumerate(ours.symbols)
        if symbol in places
        and symbol not in longer.missing
        and symbol not in shorter.missing
        and ours.symbols[ours.anchor(column)] == theirs.symbols[theirs.anchor(places[symbol])]
    ]
    if not pairs:
        return longer
    own, other = np.array(pairs).T
    # A spread or a peg reverts, so it has only to be no smaller, and only once it has surged.
    surges = theirs.volatility / theirs.baseline.volatility if theirs.baseline else 2.0
    reverting = np.broadcast_to(np.clip(surges - 1, 0, 1), len(theirs.symbols))[other]
    trending = _calm_growth(longer, shorter) ** _GROWTH
    growth = np.where(np.isin(own, ours.non_prices), reverting, trending)
    scale = growth * (_tails(theirs)[:, other] / _tails(ours)[:, own]).max(axis=0)
    least = np.outer(scale, scale) * theirs.covariance[np.ix_(other, other)]
    covariance, block = ours.covariance, np.ix_(own, own)
    if not (excess := _excess(least, covariance[block])).any():
        return longer
    covariance[block] += excess
    copula = replace(ours.copula, correlation=unit_diagonal(covariance))
    raised = replace(ours, volatility=np.sqrt(covariance.diagonal()), copula=copula)
    return replace(longer, distribution=raised)


def _calm_growth(longer: Market, shorter: Market) -> float:
    """The root of time, or less while a release is in both horizons."""
    if longer.season and shorter.season:
        ratio = longer.season.deviation(longer.time) / shorter.season.deviation(shorter.time)
        return max(ratio, 1.0)
    return math.sqrt(longer.horizon / shorter.horizon)


def _excess(least: Floats, covariance: Floats) -> Floats:
    """Σ′ − Σ. SciPy's vectors U have UᵀΣU = 1, so that A·V = Σ·U."""
    values, vectors = linalg.eigh(least, covariance, subset_by_value=(1, np.inf))
    directions = covariance @ vectors
    return floats(directions * (values - 1) @ directions.T)


def _tails(distribution: ReturnDistribution) -> Floats:
    """Each factor's quantiles, in its own deviations. Two horizons' differ in shape."""
    falls, rises = distribution.widths
    return floats(_quantiles(distribution.innovations) * np.where(_SCORES < 0, falls, rises))


@lru_cache(16)
def _quantiles(innovations: Innovations) -> Floats:
    return innovations.from_scores(_SCORES)
