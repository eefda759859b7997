"""How well a backtest's copulas described the moves that followed them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special, stats

from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.student import t_to_scores
from tailwatch_engine.model.distribution import ReturnDistribution, score_outcomes

TAIL = 0.05

_FEWEST_ROWS = 30
_SIMULATED_DISTRIBUTIONS, _SIMULATED_ROWS = 400, 100_000
_MOST_SYMBOLS_FOR_ALL_PAIRS = 10


@dataclass(frozen=True)
class PairCheck:
    """Realised against the model. Tail dependence is taken at the 5% quantile, not in the limit."""

    pair: str
    joint_exceedances: int  # both in their own lowest 5%
    expected_joint_exceedances: float
    joint_exceedances_p: float
    tau: float
    tau_error: float  # model less realised
    lower_tail: float | None
    lower_tail_error: float | None
    upper_tail: float | None
    upper_tail_error: float | None


@dataclass(frozen=True)
class CopulaCheck:
    observations: int
    log_density: float  # the mean, out of sample
    rosenblatt_p: dict[str, float]  # Kolmogorov-Smirnov, for each coordinate
    rosenblatt_joint_p: float  # the same for their sum of squared scores against χ²
    pairs: list[PairCheck]


def check_copula(
    distributions: Sequence[ReturnDistribution], moves: Sequence[Floats]
) -> CopulaCheck | None:
    """`moves` followed `distributions`, which share their symbols. None if there are too few."""
    if len(distributions) < _FEWEST_ROWS or len(distributions[0].symbols) < 2:
        return None
    symbols = distributions[0].symbols
    scores, innovations, log_density = score_outcomes(distributions, floats(moves))
    simulated = _simulate(distributions)
    pairs = list(combinations(range(len(symbols)), 2))
    if len(symbols) > _MOST_SYMBOLS_FOR_ALL_PAIRS:
        pairs = pairs[: len(symbols) - 1]
    return CopulaCheck(
        len(scores),
        float(log_density.mean()),
        {s: _uniform_p(special.ndtr(x)) for s, x in zip(symbols, innovations.T, strict=True)},
        _uniform_p(special.chdtr(len(symbols), (innovations**2).sum(axis=1))),
        [
            _check_pair(f"{symbols[a]}/{symbols[b]}", scores[:, [a, b]], simulated[:, [a, b]])
            for a, b in pairs
        ],
    )


def _uniform_p(u: Floats) -> float:
    return float(stats.kstest(u, "uniform").pvalue)


def _simulate(distributions: Sequence[ReturnDistribution]) -> Floats:
    """Scores drawn from copulas all through the backtest, which the real ones should resemble."""
    rng = np.random.default_rng(0)
    chosen = distributions[:: len(distributions) // _SIMULATED_DISTRIBUTIONS + 1]
    shape = (_SIMULATED_ROWS // len(chosen), len(chosen[0].symbols))
    blocks = []
    for distribution in (each.of_prices for each in chosen):
        copula = distribution.copula
        if distribution.vine:
            blocks.append(special.ndtri(distribution.vine.sample(rng.random(shape))[0]))
        else:
            mixing = np.sqrt(copula.nu / rng.chisquare(copula.nu, (shape[0], 1)))
            white = rng.standard_normal((shape[0], shape[1] + copula.HIDDEN))
            white[:, : copula.HIDDEN] = -np.abs(white[:, : copula.HIDDEN])
            x = white @ copula.latent.factor[copula.HIDDEN :].T * mixing
            blocks.append(copula.from_latent(t_to_scores(x, copula.nu)))
    return np.vstack(blocks)


def _check_pair(name: str, real: Floats, model: Floats) -> PairCheck:
    def tail(scores: Floats) -> float | None:
        beyond = scores < special.ndtri(TAIL)
        return float(2 * beyond.all(axis=1).sum() / beyond.sum()) if beyond.any() else None

    def error(sign: int) -> float | None:
        realised, modelled = tail(sign * real), tail(sign * model)
        return None if realised is None or modelled is None else modelled - realised

    joint, simulated = ((x < special.ndtri(TAIL)).all(axis=1) for x in (real, model))
    tau, model_tau = (float(stats.kendalltau(*x.T).statistic) for x in (real, model))
    return PairCheck(
        name,
        int(joint.sum()),
        float(simulated.mean() * len(real)),
        float(stats.binomtest(int(joint.sum()), len(real), simulated.mean()).pvalue),
        tau,
        model_tau - tau,
        tail(real),
        error(1),
        tail(-real),
        error(-1),
    )
