"""A study of serial dependence as JSON, as tables, and as a simulated series."""

from collections.abc import Iterable, Sequence

import numpy as np

from tailwatch.cli.output import Table, cell
from tailwatch_engine.core.errors import FitError
from tailwatch_engine.research.serial.fits import ChainFit, Estimate
from tailwatch_engine.research.serial.kendall import GRID
from tailwatch_engine.research.serial.study import SerialStudy, simulate


def document(study: SerialStudy) -> dict[str, object]:
    lambdas, best = study.lambdas, study.best
    return {
        "unit": study.series.unit,
        "observations": len(study.series.values),
        "tied_share": study.tied_share,
        "auto_concordance": study.concordance,
        "fits": [
            _fit_document(fit, place)
            for fits in study.fits.values()
            for place, fit in enumerate(fits, 1)
        ],
        "burr_distance": study.burr_distance,
        "lambda": {
            "u": GRID.tolist(),
            "sample": lambdas.sample.tolist(),
            "band": lambdas.band.tolist(),
            "models": {name: curve.tolist() for name, curve in lambdas.models.items()},
        },
        "best": {"method": best.method, "chain": best.chain.name} if best else None,
        "conditional_quantiles": study.next_values,
        "notes": study.notes,
    }


def _fit_document(fit: ChainFit, place: int) -> dict[str, object]:
    return {
        "method": fit.method,
        "chain": fit.chain.name,
        "family": fit.chain.pairs[0].family,
        "order": len(fit.chain.pairs),
        "margin": "empirical" if fit.method == "cml" else "burr",
        "converged": fit.converged,
        "rank": place if fit.converged else None,
        "parameters": fit.parameters,
        "margin_parameters": fit.marginal_parameters,
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic if fit.converged else None,
    }


def simulation(
    studies: Sequence[SerialStudy], length: int, seed: int
) -> tuple[str, Iterable[Sequence[float]]]:
    """A header and rows. The columns are independent of one another."""
    columns = []
    for offset, study in enumerate(studies):
        if not study.best:
            raise FitError(f"no chain of {study.series.name} converged, so none can be simulated")
        columns.append(simulate(study.best, length, len(studies) * seed + offset).tolist())
    return ",".join(study.series.name for study in studies), zip(*columns, strict=True)


def tables(study: SerialStudy) -> list[Table]:
    every = _concordance(study), _chains(study), _marginal(study), _lambdas(study), _next(study)
    return [table for table in every if table.rows]


def _title(study: SerialStudy, subject: str) -> str:
    return f"{study.series.name.capitalize()}: {subject}"


def _with_error(estimate: Estimate) -> str:
    return f"{estimate.value:.4g} ({cell(estimate.error, '.2g')})"


def _concordance(study: SerialStudy) -> Table:
    def starred(value: float, band: float) -> str:
        return f"{value:.3f}{'*' if abs(value) > band else ' '}"

    rows = [
        [
            str(each.lag),
            starred(each.tau, each.tau_band),
            f"±{each.tau_band:.3f}",
            starred(each.rho, each.rho_band),
            f"±{each.rho_band:.3f}",
            starred(each.autocorrelation, each.rho_band),
        ]
        for each in study.concordance
    ]
    return Table(
        _title(study, "auto-concordance"),
        ["Lag", "Kendall's τ", "Band", "Spearman's ρ", "Band", "Pearson's"],
        rows,
        f"{len(study.series.values):,} values, {study.tied_share:.0%} of them tied. "
        "* is outside the 95% band of independence.",
    )


def _chains(study: SerialStudy) -> Table:
    rows = [
        [
            "" if place else method.upper(),
            fit.chain.name,
            ", ".join(map(_with_error, fit.parameters)),
            f"{fit.aic:,.1f}" if fit.converged else "did not converge",
        ]
        for method, fits in study.fits.items()
        for place, fit in enumerate(fits)
    ]
    return Table(
        _title(study, "Markov chains, best first"),
        ["Method", "Chain", "Parameters (standard error)", "AIC"],
        rows,
        "CML's AIC leaves out the marginal, and is 0 for independence. "
        "On a bound there is no error.",
        words=3,
    )


def _marginal(study: SerialStudy) -> Table:
    fits = [fits[0] for fits in study.fits.values() if fits and fits[0].converged]
    fits = [fit for fit in fits if fit.marginal_parameters]
    return Table(
        _title(study, "the Burr III marginal"),
        ["Parameter", *(f"{fit.method.upper()}, {fit.chain.name}" for fit in fits)],
        [
            [row[0].name, *map(_with_error, row)]
            for row in zip(*(fit.marginal_parameters for fit in fits), strict=True)
        ],
        f"Fitted alone, its distribution is within {study.burr_distance or 0:.3f} of the sample's.",
    )


def _lambdas(study: SerialStudy) -> Table:
    lambdas, rows = study.lambdas, []
    for name, curve in lambdas.models.items():
        gaps = np.abs(curve - lambdas.sample)
        inside = f"{(gaps <= lambdas.band).sum()} of {len(GRID)}"
        rows.append([name, f"{gaps.max():.4f}", f"{GRID[gaps.argmax()]:.2f}", inside])
    return Table(
        _title(study, "Genest and Rivest's λ(u), against the sample's"),
        ["Chain", "Widest gap", "At u", "Within the 95% band"],
        rows,
    )


def _next(study: SerialStudy) -> Table:
    rows = [
        [
            "the last values" if each.past_level is None else f"the {each.past_level:.0%} quantile",
            *(f"{value:.3g}" for value in (each.after, each.p05, each.median, each.p95)),
        ]
        for each in study.next_values
    ]
    chain = f"{study.best.chain.name} by {study.best.method.upper()}" if study.best else ""
    return Table(
        _title(study, f"the next value, under {chain}"),
        ["After", "Value", "5%", "Median", "95%"],
        rows,
        f"Unit: {study.series.unit}.",
    )
