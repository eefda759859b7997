"""One day's report, as an HTML page."""

from collections.abc import Iterator

import plotly.graph_objects as go

from tailwatch.cli.output import Table
from tailwatch.cli.reports.page import COLOURS, chart, page
from tailwatch.cli.views import day as view
from tailwatch.core.wording import percent
from tailwatch_engine.core.times import format_duration


def day_page(day: view.DayRecord) -> str:
    parts: list[Table | go.Figure] = [
        view.books_table(day),
        view.limits_table(day),
        view.breaches_table(day),
        *_charts(day),
        view.crashes_table(day),
        *view.event_tables(day),
        view.calendar_table(day),
        view.outcomes_table(day),
    ]
    return page(f"Risk report for {day.date}", view.lead(day), parts, view.headline(day))


def _charts(day: view.DayRecord) -> Iterator[go.Figure]:
    """Of each book that is in no firm."""
    members = {name for book in day.books.values() for name in book.within}
    for (name, horizon), entries in day.forecasts.items():
        if horizon != day.horizon or name in members or len(entries) < 2:
            continue
        level = f"{format_duration(horizon)} {percent(entries[-1].risk[-1].confidence)} VaR"
        figure = chart(f"{name}: losses against {level}", "Loss, dollars")
        times = [each.time.removesuffix("Z") for each in entries]
        colours = [COLOURS[-1] if each.risk[-1].breached else "#b8c0cc" for each in entries]
        figure.add_bar(x=times, y=[x.loss for x in entries], name="Loss", marker_color=colours)
        line = {"color": COLOURS[0], "shape": "hvh"}
        var = [each.risk[-1].var for each in entries]
        yield figure.add_scatter(x=times, y=var, name="VaR", mode="lines", line=line)
