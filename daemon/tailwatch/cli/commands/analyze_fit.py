import math
from enum import StrEnum
from itertools import combinations
from typing import Annotated

from typer import Option

from tailwatch.cli import options


class Method(StrEnum):
    likelihood = "likelihood"
    tau = "tau"


class Criterion(StrEnum):
    aic = "aic"
    bic = "bic"


class Variance(StrEnum):
    garch = "garch"
    gjr = "gjr"


def fit(
    data: options.Data,
    symbols: options.Symbols = None,
    innovations: options.InnovationsChoice = options.Innovations.t,
    variance: Annotated[Variance, Option(help="The marginals' variance.")] = Variance.garch,
    method: Annotated[
        Method, Option(help="Fit by likelihood, or by inverting Kendall's tau.")
    ] = Method.likelihood,
    criterion: Annotated[Criterion, Option(help="How the families are ranked.")] = Criterion.aic,
    dates: options.DatesChoice = None,
    decimal: options.DecimalChoice = None,
    columns: options.Columns = None,
    as_json: options.Json = False,
) -> None:
    """Fit GARCH marginals, and rank the static copulas of each pair."""
    from tailwatch.cli import inputs, output
    from tailwatch.cli.views.copula_fits import fit_document, ranking_table
    from tailwatch_engine.model.copulas.selection import rank_families
    from tailwatch_engine.research.sample import FilteredSample

    source = inputs.Source(data, dates, decimal, columns)
    bars = inputs.load_symbols(source, symbols)
    with output.progress("Fitting"):
        sample = FilteredSample.of(bars, innovations.value, variance == Variance.gjr)
        u = dict(zip(sample.symbols, sample.uniforms.T, strict=True))
        ranked = {
            f"{a}/{b}": rank_families(u[a], u[b], method=method.value, criterion=criterion.value)
            for a, b in combinations(sample.symbols, 2)
        }
    names = ["mu", "omega", "alpha", "beta"] + ["gamma"] * (variance == Variance.gjr)
    names += {"normal": [], "t": ["nu"], "skewt": ["nu", "skew"]}[innovations]
    marginals = {
        s: {n: getattr(g, n) for n in names}
        for s, g in zip(sample.symbols, sample.marginals, strict=True)
    }
    for symbol, garch in zip(sample.symbols, sample.marginals, strict=True):
        if garch.persistence > 1 or math.isclose(garch.persistence, 1, abs_tol=1e-4):
            output.warn(
                f"{symbol} has a persistence of {garch.persistence:.4f}, so no long-run variance"
            )
    if as_json:
        copulas = [{"pair": pair} | fit_document(f) for pair, fits in ranked.items() for f in fits]
        output.print_json(
            {"observations": len(sample.times), "margins": marginals, "copulas": copulas}
        )
        return
    rows = [
        [symbol, *(f"{value:.4g}" for value in values.values())]
        for symbol, values in marginals.items()
    ]
    tables = [output.Table("Marginals, in log-returns", ["Symbol", *names], rows)]
    tables += [
        ranking_table(f"{pair}, best first by {criterion.upper()}", fits)
        for pair, fits in ranked.items()
    ]
    output.show(f"{len(sample.times):,} returns, {innovations} innovations", tables)
