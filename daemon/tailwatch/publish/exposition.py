"""Samples in Prometheus's text format.

`prometheus_client` sorts and escapes every label of every sample at every scrape, which for a large
desk takes several times as long as all else. Here each series' name is spelt once.
"""

from functools import lru_cache

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from tailwatch.publish.catalogue import Metric
from tailwatch.publish.metrics import samples
from tailwatch.publish.report import Report

_SERIES_REMEMBERED = 100_000
_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n", '"': r"\""})
_PROCESS = CollectorRegistry()
ProcessCollector(registry=_PROCESS)


def render(report: Report) -> bytes:
    lines: dict[Metric, list[str]] = {metric: [] for metric in Metric}
    for metric, labels, value in samples(report):
        if value is not None:
            lines[metric].append(f"{_series(metric, labels)} {float(value)!r}\n")
    text = "".join(_heading(metric) + "".join(own) for metric, own in lines.items() if own)
    return text.encode() + generate_latest(_PROCESS)


def _heading(metric: Metric) -> str:
    return f"# HELP {metric.full_name} {metric.meaning}\n# TYPE {metric.full_name} {metric.kind}\n"


@lru_cache(_SERIES_REMEMBERED)
def _series(metric: Metric, values: tuple[str, ...]) -> str:
    labels = sorted(zip(metric.labels, values, strict=True))
    inner = ",".join(f'{name}="{value.translate(_ESCAPES)}"' for name, value in labels)
    return f"{metric.full_name}{{{inner}}}" if inner else metric.full_name
