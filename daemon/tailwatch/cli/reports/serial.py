"""Studies of serial dependence as an HTML page."""

from collections.abc import Sequence

import plotly.graph_objects as go

from tailwatch.cli.output import Table
from tailwatch.cli.reports.page import chart, page
from tailwatch.cli.views.serial import tables
from tailwatch_engine.research.serial.kendall import GRID
from tailwatch_engine.research.serial.study import SerialStudy


def serial_page(heading: str, studies: Sequence[SerialStudy]) -> str:
    parts: list[Table | go.Figure] = []
    for study in studies:
        parts += [_concordance(study), _lambdas(study), *tables(study)]
    notes = [note for study in studies for note in study.notes]
    return page("Tailwatch serial dependence", [heading, *notes], parts)


def _shade(
    figure: go.Figure, name: str, x: list[float], low: list[float], high: list[float]
) -> None:
    figure.add_scatter(
        x=x + x[::-1],
        y=low + high[::-1],
        name=name,
        mode="none",
        fill="toself",
        fillcolor="rgba(122, 132, 145, 0.25)",
        hoverinfo="skip",
    )


def _concordance(study: SerialStudy) -> go.Figure:
    figure = chart(f"{study.series.name.capitalize()} against their own past", "Concordance")
    lags, bands = [float(c.lag) for c in study.concordance], [c.tau_band for c in study.concordance]
    figure.add_scatter(x=lags, y=[c.tau for c in study.concordance], name="Kendall's τ")
    figure.add_scatter(x=lags, y=[c.rho for c in study.concordance], name="Spearman's ρ")
    _shade(figure, "τ if independent, 95%", lags, [-band for band in bands], bands)
    return figure.update_xaxes(title="Lag")


def _lambdas(study: SerialStudy) -> go.Figure:
    """The curve of independence is subtracted, or the differences would be too small to see."""
    lambdas, u = study.lambdas, GRID.tolist()
    title = f"{study.series.name.capitalize()}: λ(u) of each value and the next"
    figure, flat = chart(title, "λ(u), less that of independence"), lambdas.models["independent"]
    for name, curve in sorted(lambdas.models.items()):
        if curve is not flat:
            figure.add_scatter(x=u, y=curve - flat, name=name, mode="lines")
    sample = lambdas.sample - flat
    figure.add_scatter(x=u, y=sample, name="sample", mode="markers", marker={"color": "#1c2430"})
    _shade(
        figure, "95% band", u, (sample - lambdas.band).tolist(), (sample + lambdas.band).tolist()
    )
    return figure.update_xaxes(title="u")
