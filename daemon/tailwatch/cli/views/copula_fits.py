"""Fitted pair copulas as JSON and as a table."""

from tailwatch.cli.output import Table, cell
from tailwatch_engine.model.copulas.selection import PairFit


def fit_document(fit: PairFit) -> dict[str, object]:
    lower, upper = fit.copula.tail_dependence
    return {
        "family": fit.copula.name,
        "rotation": fit.copula.rotation,
        "parameters": fit.copula.parameters,
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "bic": fit.bic,
        "converged": fit.converged,
        "tau": fit.copula.tau,
        "lower_tail": lower,
        "upper_tail": upper,
    }


def ranking_table(title: str, fits: list[PairFit]) -> Table:
    rows = [
        [
            fit.copula.name + ("" if fit.converged else " (did not converge)"),
            _parameters(fit),
            *(f"{value:,.1f}" for value in (fit.aic, fit.bic)),
            *map(cell, (fit.copula.tau, *fit.copula.tail_dependence)),
        ]
        for fit in fits
    ]
    return Table(
        title,
        ["Family", "Parameters", "AIC", "BIC", "τ", "Lower tail", "Upper tail"],
        rows,
        words=2,
    )


def _parameters(fit: PairFit) -> str:
    return ", ".join(f"{value:.4g}" for value in fit.copula.parameters)
