"""Guégan and Zhang's comparison of static and dynamic VaR and ES (section 5.2), as forecasts.

    python -m benchmarks.dynamic_copula DATA FIRST,SECOND START CHART.png

Three monitors walk the same daily closes with the same `classic` fits. In two of them each fit's
copula is replaced by a constant one, fitted to the same window.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from tailwatch.cli.inputs import Source
from tailwatch.cli.output import Table, show
from tailwatch_engine import MonitorConfig, Portfolio, Replay
from tailwatch_engine.core.times import DAY, parse_time
from tailwatch_engine.model.copulas.recursion import DynamicPair, Recursion
from tailwatch_engine.model.copulas.selection import fit_pair
from tailwatch_engine.model.copulas.vine import VineFilter
from tailwatch_engine.model.fitting import fit
from tailwatch_engine.research.backtest.var_tests import quantile_loss

BOOKS = {"Equal weights": (0.5, 0.5), "Long against short": (1.0, -1.0)}
MODELS = {"Static Gaussian": "gaussian", "Static t": "student", "Dynamic": None}
TAIL = 0.01
EVERY = 20  # days between the chart's points, as in the paper


def with_constant_copula(fitted, family):
    u, v = special.ndtr(fitted.outcomes[np.isfinite(fitted.outcomes).all(axis=1)].T)
    copula, model = fit_pair(u, v, family).copula, fitted.model.copy()
    still = [Recursion(0.0, 0.0, 1.0)] * len(copula.parameters)
    model.vine = VineFilter(model.vine.structure, [DynamicPair(copula, still, "product")])
    return replace(fitted, model=model)


def walk(bars, start, family, fits):
    """The days that have a close at both ends, Kendall's τ, and each book's VaR, ES and loss."""

    def fitter(request):
        if request.cutoff not in fits:
            fits[request.cutoff] = fit(request)
        fitted = fits[request.cutoff]
        return with_constant_copula(fitted, family) if family and fitted.model else fitted

    books = (Portfolio.of_weights(dict(zip(bars, w, strict=True)), n) for n, w in BOOKS.items())
    config = MonitorConfig(
        symbols=tuple(bars),
        portfolios=tuple(books),
        horizons=(DAY,),
        confidences=(1 - TAIL,),
        model="classic",
        finest_bar=DAY,
        alarm_kinds={"family_change"},
    )
    days, taus, figures, last = [], [], [], None
    for now in Replay(config, bars, fitter=fitter).walk(start, min(b.end for b in bars.values())):
        if len(now.results) == len(BOOKS):
            days.append(np.datetime64(last.time, "s"))
            taus.append(last.outlook.vine.pairs[0].tau)
            figures.append([(r.measures[0].var, r.measures[0].cvar, r.loss) for r in now.results])
        last = now
    return np.array(days), np.array(taus), np.moveaxis(figures, 0, -1)


def table(walks):
    rows = []
    for book, name in enumerate(BOOKS):
        static_var, _, losses = walks["Static Gaussian"][2][book]
        for model, (_, _, figures) in walks.items():
            var, es, _ = figures[book]
            ours, theirs = (quantile_loss(losses, each, TAIL).mean() for each in (var, static_var))
            spread = "{:.2f} to {:.2f}".format(*np.quantile(var / static_var, [0.05, 0.95]))
            shares = (f"{each.mean():.2%}" for each in (var, es, losses > var))
            rows.append([name, model, *shares, spread, f"{ours / theirs:.3f}"])
    headings = ["Book", "Copula", "VaR", "ES", "Breaches", "Over static", "Loss"]
    return Table("", headings, rows, words=2)


def chart(title, walks):
    figure = Figure(figsize=(9, 8), layout="constrained")
    *panels, dependence = figure.subplots(3, sharex=True, height_ratios=(2, 2, 1))
    for model, colour in (("Static Gaussian", "#b35c00"), ("Dynamic", "#2563c9")):
        days, taus, figures = walks[model]
        dependence.plot(days, taus, color=colour, linewidth=1)
        for panel, (var, es, _) in zip(panels, 100 * figures[..., ::EVERY], strict=True):
            panel.plot(days[::EVERY], var, color=colour, linewidth=1.2, label=f"{model}, VaR")
            panel.plot(days[::EVERY], es, ":", color=colour, linewidth=1, label=f"{model}, ES")
    for panel, name in zip(panels, BOOKS, strict=True):
        panel.set(title=f"{title}: {name.lower()}", ylabel="A day's loss at 99%, in %", ylim=0)
    panels[0].legend(ncols=2, frameon=False)
    dependence.set(title="The copula's Kendall's τ")
    return figure


def main(data, symbols, start, picture):
    bars, fits = Source(Path(data), None, None).read(symbols.split(","), DAY), {}
    walks = {name: walk(bars, parse_time(start), family, fits) for name, family in MODELS.items()}
    show(f"{len(walks['Dynamic'][0]):,} days, at 99%", [table(walks)])
    chart(" and ".join(bars), walks).savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
