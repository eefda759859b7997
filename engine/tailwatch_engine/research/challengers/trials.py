"""Every model by name, behind one function: fit on the first rows, and predict the rest."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from tailwatch_engine.core.errors import FitError, TailwatchError
from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.model.copulas.correlation_fit import fit_correlation
from tailwatch_engine.model.copulas.families.base import EDGE
from tailwatch_engine.model.copulas.horizon_fit import HorizonSample, fit_horizon
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.model.copulas.recursion import Driver, fit_dynamic_pair
from tailwatch_engine.model.copulas.selection import fit_pair, kendall_tau
from tailwatch_engine.model.copulas.skewed import SkewedMarginals, skewed_log_density
from tailwatch_engine.research.challengers.gpcc import fit_gpcc
from tailwatch_engine.research.challengers.regimes import fit_regimes
from tailwatch_engine.research.challengers.rows import CopulaPath, Rows, log_densities
from tailwatch_engine.research.challengers.trailing import fit_dynamic_sjc, fit_tvc

DEFAULT, BASELINE = "default", "const-t"
FEWEST_ROWS = 80  # that any model is fitted on


@dataclass(frozen=True, eq=False)
class Trial:
    """Fit `model` on the first `fitted` rows, and predict each later row from those before it."""

    model: str
    rows: Rows
    fitted: int
    stride: int  # the most rows that a fit is meant to serve, however many there are here

    @property
    def past(self) -> Rows:
        return self.rows[: self.fitted]


@dataclass(frozen=True, eq=False)
class Attempt:
    """The path over a trial's later rows, or the reason that there is none."""

    path: CopulaPath | None
    failure: str = ""


def attempt(trial: Trial) -> Attempt:
    """Pure, so it can run in any process. A fit that fails is a result, not an exception."""
    try:
        path = MODELS[trial.model](trial)
    except (TailwatchError, np.linalg.LinAlgError) as error:
        return Attempt(None, str(error))
    if not all(np.isfinite(values).all() for values in path.series().values()):
        return Attempt(None, "it gave no finite forecast")
    return Attempt(path)


def _default(trial: Trial, *, skewed: bool) -> CopulaPath:
    """The daemon's copula, where the horizon is one bar. Own risk needs returns, so it has none."""
    rows, fitted = trial.rows, trial.fitted
    kendall_tau(trial.past.u, trial.past.v)  # refuses rows that have no copula
    scores = special.ndtri(np.column_stack((rows.u, rows.v)).clip(EDGE, 1 - EDGE))
    past = HorizonSample(scores[:fitted], np.arange(fitted - 1), scores[1:fitted])
    model = fit_horizon(fit_correlation(scores[:fitted]), past, skewed=skewed)
    model.update(scores[:fitted])
    correlations, horizon = np.empty((len(rows) - fitted, 2, 2)), model.horizon
    for t, row in enumerate(scores[fitted:]):
        correlations[t] = model.copula().correlation
        model.update(row[None])
    rho, nu = correlations[:, 0, 1].copy(), np.full(len(correlations), horizon.nu)
    if horizon.skew:
        marginals = SkewedMarginals.of(scores[fitted:], horizon.skew)
        return CopulaPath(skewed_log_density(correlations, marginals), rho=rho, nu=nu)
    return CopulaPath(
        log_densities("student", rows.u[fitted:], rows.v[fitted:], rho, nu), rho=rho, nu=nu
    )


def _named(copula: PairCopula, log_density: Floats, parameters: Floats) -> CopulaPath:
    names = (spec.name for spec in copula.kind.parameters)
    return CopulaPath(log_density, **dict(zip(names, parameters.T, strict=True)))


def _constant(family: str, trial: Trial) -> CopulaPath:
    past, rest = trial.past, trial.rows[trial.fitted :]
    fit = fit_pair(past.u, past.v, family)
    if not fit.converged:
        raise FitError("the likelihood's search did not converge")
    parameters = np.tile(fit.copula.parameters, (len(rest), 1))
    return _named(fit.copula, fit.copula.log_density(rest.u, rest.v), parameters)


def _recursion(family: str, rotation: int, driver: Driver, trial: Trial) -> CopulaPath:
    past, rows = trial.past, trial.rows
    static = fit_pair(past.u, past.v, family, rotation).copula
    model = fit_dynamic_pair(static, driver, past.u, past.v, past.products, insist=True)
    path = model.update(rows.u, rows.v, rows.products)
    return _named(static, path.log_density, path.parameters)[trial.fitted :]


def _filtered(
    fit: Callable[[Floats, Floats], Callable[..., CopulaPath]], trial: Trial
) -> CopulaPath:
    return fit(trial.past.u, trial.past.v)(trial.rows.u, trial.rows.v)[trial.fitted :]


def _gpcc_of_time(family: str, trial: Trial) -> CopulaPath:
    times = np.arange(len(trial.rows), dtype=float)[:, None]
    past, rest = trial.past, trial.rows[trial.fitted :]
    model = fit_gpcc(family, past.u, past.v, times[: trial.fitted], ahead=trial.stride)
    return model.update(rest.u, rest.v, times[trial.fitted :])


def _gpcc_of_volatility(family: str, trial: Trial) -> CopulaPath:
    past, rest = trial.past[np.isfinite(trial.past.volatility)], trial.rows[trial.fitted :]
    if len(past) < FEWEST_ROWS:
        raise FitError(f"it has the volatility of {len(past)} rows, and needs {FEWEST_ROWS}")
    model = fit_gpcc(family, past.u, past.v, np.log(past.volatility)[:, None])
    return model.update(rest.u, rest.v, np.log(rest.volatility)[:, None])


MODELS: dict[str, Callable[[Trial], CopulaPath]] = {
    DEFAULT: partial(_default, skewed=True),
    "default-even": partial(_default, skewed=False),
    "score-t": partial(_recursion, "student", 0, "score"),
    "gpcc-gaussian": partial(_gpcc_of_time, "gaussian"),
    "gpcc-t": partial(_gpcc_of_time, "student"),
    "gpcc-sjc": partial(_gpcc_of_time, "sjc"),
    "gpcc-t-vol": partial(_gpcc_of_volatility, "student"),
    "hmm": partial(_filtered, lambda u, v: fit_regimes(u, v).path),
    "tvc": partial(_filtered, lambda u, v: fit_tvc(u, v).path),
    "dsjc": partial(_filtered, lambda u, v: fit_dynamic_sjc(u, v).path),
    "gz-gaussian": partial(_recursion, "gaussian", 0, "product"),
    "gz-t": partial(_recursion, "student", 0, "product"),
    "gz-gumbel": partial(_recursion, "gumbel", 180, "product"),
    "const-gaussian": partial(_constant, "gaussian"),
    BASELINE: partial(_constant, "student"),
    "const-sjc": partial(_constant, "sjc"),
}
