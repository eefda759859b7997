"""A change analysis as an HTML page."""

import plotly.graph_objects as go

from tailwatch.cli.reports.page import COLOURS, chart, dates, page
from tailwatch.cli.views.changes import ChangesView


def changes_page(view: ChangesView) -> str:
    ranking, tests, cuts, segments, risk = view.tables()
    parts = [_paths(view), ranking, tests, cuts, segments, *_parameters(view), _risk(view), risk]
    lead = [
        view.heading,
        "Solid vertical lines mark changes of family, and dotted ones of parameter.",
    ]
    return page("Tailwatch change analysis", lead, parts)


def _with_cuts(figure: go.Figure, view: ChangesView) -> go.Figure:
    for cut in view.analysis.cuts:
        x = dates(view.sample.times[[cut.row]])[0]
        line = {"color": "#556070", "width": 1, "dash": "solid" if cut.kind == "family" else "dot"}
        figure.add_shape(type="line", x0=x, x1=x, y0=0, y1=1, yref="paper", line=line)
    return figure


def _paths(view: ChangesView) -> go.Figure:
    """Kendall's τ puts every family's first parameter on one scale."""
    figure, colours = chart("Dependence through time", "Kendall's τ"), dict[str, str]()
    for segment in view.analysis.segments:
        name = segment.static.copula.name
        first_of_family = name not in colours
        colour = colours.setdefault(name, COLOURS[len(colours) % len(COLOURS)])
        figure.add_scatter(
            x=dates(view.sample.times[segment.first : segment.end]),
            y=[copula.tau for copula in segment.copulas],
            name=name,
            legendgroup=name,
            showlegend=first_of_family,
            mode="lines",
            line={"color": colour, "width": 1.5},
        )
    return _with_cuts(figure.update_layout(showlegend=True), view)


def _parameters(view: ChangesView) -> list[go.Figure]:
    figures: dict[str, go.Figure] = {}
    for segment in view.analysis.segments:
        x = dates(view.sample.times[segment.first : segment.end])
        for index, spec in enumerate(segment.static.copula.kind.parameters):
            if spec.name not in figures:
                figures[spec.name] = chart(f"The path of {spec.name}", spec.name).update_layout(
                    showlegend=False, height=240
                )
            y = [copula.parameters[index] for copula in segment.copulas]
            line = {"color": COLOURS[0], "width": 1.5}
            figures[spec.name].add_scatter(
                x=x, y=y, name=segment.static.copula.name, mode="lines", line=line
            )
    return [_with_cuts(figure, view) for figure in figures.values()]


def _risk(view: ChangesView) -> go.Figure:
    risk, figure = view.analysis.risk, chart("99% VaR and ES, static and dynamic", "Loss")
    for column, name in enumerate(("VaR", "ES")):
        for label, paths in (("static", risk.static), ("dynamic", risk.dynamic)):
            line = {
                "color": COLOURS[column],
                "width": 1,
                "dash": "dot" if label == "static" else "solid",
            }
            figure.add_scatter(
                x=dates(view.sample.times[risk.rows]),
                y=paths[:, -1, column],
                name=f"{name}, {label}",
                line=line,
            )
    return figure.update_yaxes(tickformat=".0%")
