"""A backtest as an HTML page."""

from collections.abc import Iterator

import numpy as np
import plotly.graph_objects as go

from tailwatch.cli.reports.page import COLOURS, chart, dates, page
from tailwatch.cli.views import backtest as view
from tailwatch_engine.research.backtest.var_tests import quantile_loss
from tailwatch_engine.research.backtest.verdict import Scored, Verdict


def backtest_page(book: str, scored: Scored, verdict: Verdict) -> str:
    lead = [f"Book: {book}", view.heading(verdict).replace("\n", ", "), *verdict.notes]
    tables = list(view.tables(verdict))
    charts = list(_charts(scored, verdict)) if verdict.risk else []
    return page("Tailwatch backtest", lead, [*charts[:1], *tables[:1], *charts[1:], *tables[1:]])


def _charts(scored: Scored, verdict: Verdict) -> Iterator[go.Figure]:
    """At the highest confidence."""
    level, tail = view.level(verdict.risk[-1]), 1 - verdict.risk[-1].confidence
    x, loss = dates(scored.times), scored.losses
    var, cvar = scored.models[verdict.model][:, -1]
    broken = loss > var

    figure = chart(f"Losses against {level} VaR", "Loss")
    figure.add_scatter(x=x, y=loss, name="Loss", line={"color": "#b8c0cc", "width": 1})
    figure.add_scatter(x=x, y=var, name="VaR", line={"color": COLOURS[0], "width": 1})
    figure.add_scatter(
        x=x, y=cvar, name="CVaR", line={"color": COLOURS[1], "width": 1}, visible="legendonly"
    )
    marker = {"color": COLOURS[-1], "symbol": "x", "size": 5}
    figure.add_scatter(
        x=dates(scored.times[broken]), y=loss[broken], name="Breach", mode="markers", marker=marker
    )
    yield figure

    figure = chart(f"Breaches of {level} VaR, less the number expected", "Running total")
    for name, figures in scored.models.items():
        figure.add_scatter(x=x, y=np.cumsum((loss > figures[0, -1]) - tail), name=name)
    yield figure

    if len(scored.models) > 1:
        figure = chart(
            "Each baseline's quantile loss, less ours: rising means that we do better",
            "Running total",
        )
        ours = quantile_loss(loss, var, tail)
        for colour, (name, figures) in zip(
            COLOURS[1:], list(scored.models.items())[1:], strict=False
        ):
            extra = np.cumsum(quantile_loss(loss, figures[0, -1], tail) - ours)
            figure.add_scatter(x=x, y=extra, name=name, line={"color": colour})
        yield figure
