"""One-file HTML reports, which work offline: the charts' JavaScript is inside."""

from collections.abc import Iterable
from html import escape

import numpy as np
import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

from tailwatch.cli.output import Table
from tailwatch_engine.core.numeric import Ints

COLOURS = ("#1f5fa8", "#d9822b", "#2a8c6a", "#8a5cb8", "#7a8491", "#c23030")

# Plotly's toolbar offers to send a chart to its makers' site. Zooming works without it.
_CHART_CONFIG = {"displayModeBar": False}
_NOTHING_LEAVES = (
    "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; "
    "img-src data: blob:"
)
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 1040px; margin: 2rem auto;
  padding: 0 1rem; }
h1 { font-size: 1.6rem; margin-bottom: 0; } h2 { font-size: 1.1rem; margin: 2.2rem 0 .4rem; }
p { color: #556070; margin: .4rem 0; } .scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; min-width: 60%; }
th, td { padding: .3rem .8rem; text-align: right; border-bottom: 1px solid #e2e6eb; }
th { border-bottom: 2px solid #c5ccd6; } .words { text-align: left; }
td:not(.words), td:first-child { white-space: nowrap; } td { vertical-align: top; }
.headline { color: inherit; font-size: 1.15rem; font-weight: 600; margin: .8rem 0; }
"""


def chart(title: str, y_title: str) -> go.Figure:
    """An empty chart. Its title becomes the heading above it."""
    return go.Figure(
        layout={
            "meta": title,
            "template": "plotly_white",
            "colorway": COLOURS,
            "height": 360,
            "margin": {"l": 60, "r": 10, "t": 30, "b": 40},
            "legend": {"orientation": "h", "y": 1.12},
            "xaxis": {"exponentformat": "none"},
            "yaxis": {"title": y_title, "exponentformat": "none", "separatethousands": True},
        }
    )


def dates(times: Ints) -> list[str]:
    return list(np.datetime_as_string(times.astype("datetime64[s]")))


def page(
    title: str, lead: Iterable[str], parts: Iterable[Table | go.Figure], headline: str = ""
) -> str:
    body = f'<p class="headline">{escape(headline)}</p>' * bool(headline)
    body += "".join(f"<p>{escape(line)}</p>" for line in lead) + "".join(map(_part, parts))
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_NOTHING_LEAVES}">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style><script>{get_plotlyjs()}</script>"
        f"<h1>{escape(title)}</h1>{body}</html>"
    )


def _part(part: Table | go.Figure) -> str:
    if not isinstance(part, Table):
        html = part.to_html(full_html=False, include_plotlyjs=False, config=_CHART_CONFIG)
        return f"<h2>{escape(part.layout.meta)}</h2>{html}"
    rows = [("th", part.columns), *(("td", row) for row in part.rows)]
    grid = "".join(
        "<tr>"
        + "".join(
            f'<{tag} class="{"words" * (i < part.words)}">{escape(text)}</{tag}>'
            for i, text in enumerate(row)
        )
        for tag, row in rows
    )
    table = f'<div class="scroll"><table>{grid}</table></div>' * bool(part.rows)
    return f"<h2>{escape(part.title)}</h2>{table}<p>{escape(part.note)}</p>"
