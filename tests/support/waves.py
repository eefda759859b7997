"""The synthetic series of Hernández-Lobato, Lloyd and Hernández-Lobato (2013), table 1."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from tailwatch_engine import PairCopula
from tailwatch_engine.research.challengers.rows import Rows


@dataclass(frozen=True)
class Waves:
    rows: Rows
    truth: dict  # each parameter's path
    log_density: np.ndarray  # of each row, under the truth


def rows_of(u, v, volatility=np.nan):
    return Rows(u, v, special.ndtri(u) * special.ndtri(v), np.full(len(u), volatility))


def elliptical(rng, rho, nu=None):
    """Draws and their log-densities, by SciPy alone. Without ν they are Gaussian."""
    x, e = rng.standard_normal((2, len(rho)))
    y, room = rho * x + np.sqrt(1 - rho**2) * e, 1 - rho**2
    if nu is None:
        given = stats.norm.logpdf(y, rho * x, np.sqrt(room))
        return special.ndtr(x), special.ndtr(y), given - stats.norm.logpdf(y)
    x, y = np.array([x, y]) / np.sqrt(rng.chisquare(nu, len(rho)) / nu)
    given = stats.t.logpdf(y, nu + 1, rho * x, np.sqrt(room * (nu + x * x) / (nu + 1)))
    return stats.t.cdf(x, nu), stats.t.cdf(y, nu), given - stats.t.logpdf(y, nu)


def waves(family, count, seed=0):
    rng, angle = np.random.default_rng(seed), np.arange(count) * np.pi / 125
    if family == "sjc":
        lower, upper = (0.1 + 0.3 * (1 + np.cos(angle + lead)) for lead in (np.pi / 2, 0))
        copulas = [PairCopula("sjc", tails) for tails in zip(lower, upper, strict=True)]
        u, v = np.array([copula.sample(1, rng) for copula in copulas])[:, :, 0].T.copy()
        logs = np.array([c.log_density(a, b) for c, a, b in zip(copulas, u, v, strict=True)])
        return Waves(rows_of(u, v), {"lower": lower, "upper": upper}, logs)
    truth = {"rho": np.sin(np.pi / 2 * (0.3 + 0.2 * np.cos(angle)))}
    if family == "student":
        truth["nu"] = 1 + 2 * (1 + np.cos(angle / 2))
    u, v, logs = elliptical(rng, **truth)
    return Waves(rows_of(u, v), truth, logs)
