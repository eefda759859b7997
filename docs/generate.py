"""Writes the reference pages from the code. Run `make generate`."""

import json
import sys
from pathlib import Path
from typing import get_origin

from tailwatch.api.openapi import describe
from tailwatch.files.settings import section_within
from tailwatch.metrics.definitions import Metric
from tailwatch.settings import Settings
from tailwatch_engine.core.times import format_duration

NOTICE = "<!-- Written by docs/generate.py. -->\n"
DURATIONS = {
    "stale_after",
    "retention",
    "horizons",
    "horizon",
    "finest_bar",
    "fit_deadline",
    "hold",
    "wait",
    "reconcile_every",
    "expires_after",
    "max_price_age",
}

METRICS = """# Metrics

Losses are positive dollars, and moves are simple returns. A figure that is unknown or stale is
left out, never zero, and `tailwatch_risk_unavailable` says why: `loading`, `stale`, `unpriced`,
`no_positions`, `stopped`, `short_history`, `fit_failed` or `error`. Timestamps are the wall's; the
market's time has its own gauge. The usual `process_*` metrics are there too.

| Metric | Labels | Meaning |
|---|---|---|
"""

SETTINGS = """# Settings

`tailwatch run --config FILE` reads TOML, and `tailwatch check --config FILE` validates it. There
are examples in [`config/`](../../config). The environment overrides the file:
`TAILWATCH_BYBIT__REST_URL` sets `bybit.rest_url`, and lists and tables are written there as JSON.
An unknown key is an error.

A duration is a whole number and `s`, `m`, `h` or `d`. In shocks and pairs, `BTCUSDT` is the linear
contract and `spot:BTCUSDT` the coin. With no portfolio, the daemon has the scenario `btc_crash`.
It also watches an example book of 1 BTC, 20 ETH and 200 SOL, unless there is a write token, an
account, hedging, or a stored push.

| Setting | Default | Meaning |
|---|---|---|
"""


def settings(section=Settings, prefix=""):
    """(name, field) for every setting that is not itself a section."""
    for name, field in section.model_fields.items():
        if inner := section_within(field.annotation):
            suffix = {dict: ".NAME", list: "[]"}.get(get_origin(field.annotation), "")
            yield from settings(inner, f"{prefix}{name}{suffix}.")
        else:
            yield prefix + name, field


def default(name, field):
    value = field.default
    if field.is_required() or value in (None, [], {}, ()):
        return "required" if field.is_required() else ""
    if name.rpartition(".")[2] in DURATIONS:
        value = (
            list(map(format_duration, value)) if isinstance(value, list) else format_duration(value)
        )
    return f"`{json.dumps(value, default=str)}`"


def pages():
    metrics = (f"| `{m.full_name}` | {', '.join(m.labels)} | {m.meaning} |\n" for m in Metric)
    rows = (
        f"| `{name}` | {default(name, field)} | {field.description} |\n"
        for name, field in settings()
    )
    return {
        "metrics.md": NOTICE + METRICS + "".join(metrics),
        "settings.md": NOTICE + SETTINGS + "".join(rows),
        "openapi.json": json.dumps(describe(), indent=1, ensure_ascii=False) + "\n",
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "reference"
    for name, text in pages().items():
        (folder / name).write_text(text, encoding="utf-8")
