"""Samples in Prometheus's text format.

`prometheus_client` sorts and escapes every label of every sample at every scrape, which for a large
desk takes several times as long as all else. Here each series' name is spelt once.
"""

import operator
from functools import lru_cache

import msgspec
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from tailwatch.publish.catalogue import Metric
from tailwatch.publish.metrics import samples
from tailwatch.publish.report import Report

_SERIES_REMEMBERED = 100_000
_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n", '"': r"\""})
_PROCESS = CollectorRegistry()
ProcessCollector(registry=_PROCESS)


def render(report: Report) -> bytes:
    families: dict[Metric, tuple[list[str], list[float]]] = {m: ([], []) for m in Metric}
    for metric, labels, value in samples(report):
        if value is not None:
            names, values = families[metric]
            names.append(_series(metric, labels))
            values.append(float(value))
    text = "".join(_family(metric, *both) for metric, both in families.items() if both[0])
    return text.encode() + generate_latest(_PROCESS)


def _family(metric: Metric, names: list[str], values: list[float]) -> str:
    # msgspec writes floats several times faster than `repr`, but has no word for infinity.
    numbers = msgspec.json.encode(values).decode()[1:-1]
    texts = map(repr, values) if "null" in numbers else numbers.split(",")
    return _heading(metric) + "\n".join(map(operator.add, names, texts)) + "\n"


def _heading(metric: Metric) -> str:
    return f"# HELP {metric.full_name} {metric.meaning}\n# TYPE {metric.full_name} {metric.kind}\n"


@lru_cache(_SERIES_REMEMBERED)
def _series(metric: Metric, values: tuple[str, ...]) -> str:
    labels = sorted(zip(metric.labels, values, strict=True))
    inner = ",".join(f'{name}="{value.translate(_ESCAPES)}"' for name, value in labels)
    return f"{metric.full_name}{{{inner}}} " if inner else f"{metric.full_name} "
