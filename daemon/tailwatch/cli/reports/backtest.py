"""A backtest as an HTML page."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import plotly.graph_objects as go

from tailwatch.cli.output import Table
from tailwatch.cli.reports.page import COLOURS, chart, dates, page
from tailwatch.cli.views import backtest as view
from tailwatch_engine.research.backtest.hedging import PolicyReplay
from tailwatch_engine.research.backtest.var_tests import quantile_loss
from tailwatch_engine.research.backtest.verdict import Scored, Verdict


def backtest_page(
    book: str,
    scored: Scored,
    verdict: Verdict,
    replays: Sequence[PolicyReplay],
    *,
    in_dollars: bool,
) -> str:
    """The first of `replays` is the policy that was asked for."""
    lead = [f"Book: {book}", view.heading(verdict).replace("\n", ", "), *verdict.notes]
    unit = "dollars" if in_dollars else "in the unit of the weights"
    tables = list(view.tables(replace(verdict, hedging=None)))
    charts = list(_charts(scored, verdict, unit)) if verdict.risk else []
    hedging = _hedging(replays) if replays else ()
    parts = [*tables[:1], *charts[:1], *hedging, *charts[1:], *tables[1:]]
    return page("Tailwatch backtest", lead, parts, verdict.summary)


def _hedging(replays: Sequence[PolicyReplay]) -> Iterator[Table | go.Figure]:
    chosen = replays[0]
    yield view.hedging_table(chosen.verdict)

    figure = chart("The hedge through time", "Share of gross weight; negative when short")
    line = {"color": COLOURS[0], "width": 1, "shape": "hv"}
    figure.add_scatter(x=dates(chosen.times), y=chosen.hedges, line=line, fill="tozeroy")
    yield figure.update_yaxes(tickformat=".0%")

    verdicts = sorted((each.verdict for each in replays), key=lambda each: each.policy.limit)
    figure = chart("Cost against tail, at each limit", "Realised CVaR")
    figure.add_scatter(
        x=[*(each.hedged.cost for each in verdicts), 0],
        y=[*(each.hedged.cvar for each in verdicts), chosen.verdict.unhedged.cvar],
        text=[*(f"{each.policy.limit:,.3g}" for each in verdicts), "no limit"],
        mode="lines+markers+text",
        textposition="top right",
        cliponaxis=False,
        marker={"size": 9, "color": [COLOURS[v is chosen.verdict] for v in (*verdicts, None)]},
    )
    yield figure.update_xaxes(title="Fees and slippage")
    yield view.limits_table(verdicts)


def _charts(scored: Scored, verdict: Verdict, unit: str) -> Iterator[go.Figure]:
    """At the highest confidence."""
    level, tail = view.level(verdict.risk[-1]), 1 - verdict.risk[-1].confidence
    x, loss = dates(scored.times), scored.losses
    var, cvar = scored.models[verdict.model][:, -1]
    broken = loss > var

    figure = chart(f"Losses against {level} VaR", f"Loss, {unit}")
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

    figure = chart(
        f"Breaches of {level} VaR, less the number expected", "Running total, in breaches"
    )
    for name, figures in scored.models.items():
        figure.add_scatter(x=x, y=np.cumsum((loss > figures[0, -1]) - tail), name=name)
    yield figure

    if len(scored.models) > 1:
        figure = chart(
            "Each baseline's quantile loss, less ours: rising means that we do better",
            f"Running total, {unit}",
        )
        ours = quantile_loss(loss, var, tail)
        for colour, (name, figures) in zip(
            COLOURS[1:], list(scored.models.items())[1:], strict=False
        ):
            extra = np.cumsum(quantile_loss(loss, figures[0, -1], tail) - ours)
            figure.add_scatter(x=x, y=extra, name=name, line={"color": colour})
        yield figure
