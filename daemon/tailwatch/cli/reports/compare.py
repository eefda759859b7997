"""Comparisons of models as an HTML page."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import plotly.graph_objects as go

from tailwatch.cli.output import Table
from tailwatch.cli.reports.page import COLOURS, chart, dates, page
from tailwatch.cli.views import compare as view
from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.research.challengers.trials import BASELINE, DEFAULT
from tailwatch_engine.research.compare.ranking import Comparison

_SHOWN = 3  # lines on a chart at first, besides the default's
_MOST_POINTS = 3_000
_PARAMETERS = {
    "rho": ("correlation", "ρ"),
    "nu": ("degrees of freedom", "ν"),
    "lower": ("lower tail dependence", "λ lower"),
    "upper": ("upper tail dependence", "λ upper"),
    "delta": ("the rotated Gumbel's parameter", "δ"),
    "high_regime": ("the chance of the high-correlation regime", "Probability"),
}


def compare_page(comparisons: Sequence[Comparison]) -> str:
    lead = [
        f"{view.heading(comparisons)}.",
        "Every path is a forecast, made before its row. Click a legend to show or hide a model.",
        *view.warnings(comparisons),
    ]
    parts: list[Table | go.Figure] = [*view.summary(comparisons)]
    for comparison in comparisons:
        parts += [view.ranking(comparison), *_Charts(comparison).all()]
    return page("Tailwatch model comparison", lead, parts)


class _Charts:
    def __init__(self, comparison: Comparison) -> None:
        self._pair = view.pair_name(comparison)
        self._paths = {s.model: s.path for s in comparison.standings if s.path}
        self._drawn = slice(None, None, -(-len(comparison.times) // _MOST_POINTS))
        self._x = dates(comparison.times[self._drawn])

    def all(self) -> Iterator[go.Figure]:
        if baseline := self._paths.get(BASELINE):
            gains = {
                model: np.cumsum(path.log_density - baseline.log_density)
                for model, path in self._paths.items()
                if model != BASELINE
            }
            yield self._lines(f"cumulative gain over {BASELINE}", "Nats", gains)
        yield from self._band()
        for name, (title, axis) in _PARAMETERS.items():
            series = {m: p.series()[name] for m, p in self._paths.items() if name in p.series()}
            if series:
                figure = self._lines(title, axis, series)
                if name == "nu":
                    figure.update_yaxes(type="log", tickvals=[2, 3, 5, 10, 20, 50, 100])
                yield figure

    def _lines(self, title: str, axis: str, series: Mapping[str, Floats]) -> go.Figure:
        figure = chart(f"{self._pair}: {title}", axis)
        shown = [model for model in series if model != DEFAULT][:_SHOWN]
        for place, (model, values) in enumerate(series.items()):
            colour = "#1c2430" if model == DEFAULT else COLOURS[place % len(COLOURS)]
            visible = model in (*shown, DEFAULT) or "legendonly"
            self._add(figure, model, values, visible=visible, line={"color": colour, "width": 1.2})
        return figure.update_layout(showlegend=True, legend={"y": 1.02, "yanchor": "bottom"})

    def _band(self) -> Iterator[go.Figure]:
        """That of the best model which has one."""
        for model, path in self._paths.items():
            if path.rho is not None and path.rho_low is not None and path.rho_high is not None:
                figure = chart(f"{self._pair}: {model}'s correlation, with its band", "ρ")
                edge = {"width": 0, "color": COLOURS[0]}
                self._add(figure, "10%", path.rho_low, line=edge, showlegend=False)
                fill = {"fill": "tonexty", "fillcolor": "rgba(31, 95, 168, 0.2)"}
                self._add(figure, "10% to 90%", path.rho_high, line=edge, **fill)
                self._add(figure, "median", path.rho, line={"color": COLOURS[0], "width": 1.5})
                yield figure
                return

    def _add(self, figure: go.Figure, name: str, values: Floats, **style: object) -> None:
        y = values[self._drawn].astype(np.float32)
        figure.add_scatter(x=self._x, y=y, name=name, mode="lines", **style)
