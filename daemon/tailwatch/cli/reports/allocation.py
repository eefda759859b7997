"""A study of allocation as an HTML page."""

import plotly.graph_objects as go

from tailwatch.cli.reports.page import COLOURS, chart, dates, page
from tailwatch.cli.views.allocation import NAMES, AllocationView
from tailwatch_engine.research.allocation.study import WalkForward


def allocation_page(view: AllocationView) -> str:
    weights, now, _, *walked = view.tables()
    wealth = [_wealth(view.study.walk)] if view.study.walk else []
    parts = [weights, _frontier(view), now, *wealth, *walked]
    return page("Tailwatch allocation", [view.heading, *view.study.notes], parts)


def _frontier(view: AllocationView) -> go.Figure:
    figure, points = chart("The frontier", "Past mean return, a year"), view.study.frontier
    figure.add_scatter(
        x=[point.cvar for point in points],
        y=[point.expected_return for point in points],
        name="Frontier",
        mode="lines",
        line={"color": COLOURS[4]},
    )
    for colour, (name, each) in zip(COLOURS, view.study.allocations.items(), strict=False):
        marker = {"color": colour, "size": 11}
        figure.add_scatter(
            x=[each.cvar], y=[each.expected_return], name=NAMES[name], mode="markers", marker=marker
        )
    return figure.update_xaxes(title=view.measure, tickformat=".2~%").update_yaxes(tickformat=".0%")


def _wealth(walk: WalkForward) -> go.Figure:
    figure = chart("A dollar, walked forward", "Wealth after costs")
    for name, record in walk.records.items():
        figure.add_scatter(x=dates(walk.times), y=record.wealth, name=NAMES[name], mode="lines")
    return figure
