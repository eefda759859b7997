"""Samples in Prometheus's text format.

`prometheus_client` sorts and escapes every label of every sample at every scrape, and here each
series' name is built once and cached. `benchmarks/libraries.py` measures what that saves, and
docs/reference/performance.md has the figure. The tests check that the two agree.
"""

from collections.abc import Iterable, Mapping
from functools import cache, lru_cache

import msgspec
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from tailwatch.core.contracts import Contract
from tailwatch.metrics.definitions import Metric
from tailwatch.metrics.samples import Key, Labels, Sample, ages, figures
from tailwatch.report.report import Report

_SERIES_REMEMBERED, _GROUPS_REMEMBERED, _VALUES_REMEMBERED = 100_000, 4_000, 4_000
_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n", '"': r"\""})
_PROCESS = CollectorRegistry()
ProcessCollector(registry=_PROCESS)


class Renderer:
    """Each report's figures are rendered once, however often it is scraped."""

    def __init__(self) -> None:
        self._last: tuple[Report, bytes] | None = None

    def scrape(self, report: Report) -> bytes:
        """With the process's own metrics."""
        return self.render(report) + generate_latest(_PROCESS)

    def render(self, report: Report) -> bytes:
        if not self._last or self._last[0] is not report:
            self._last = report, report.guarded(lambda each: text_of(figures(each)))
        return self._last[1] + text_of(ages(report))


def text_of(samples: Iterable[Sample]) -> bytes:
    families: dict[Metric, tuple[list[bytes], list[float]]] = {m: ([], []) for m in Metric}
    for metric, labels, value in samples:
        names, values = families[metric]
        if isinstance(value, Mapping):
            names += _group(metric, labels, tuple(value))
            values += map(float, value.values())
        elif value is not None:
            names.append(_series(metric, labels))
            values.append(float(value))
    return b"".join(_family(metric, *both) for metric, both in families.items() if both[0])


def _family(metric: Metric, names: list[bytes], values: list[float]) -> bytes:
    # msgspec writes floats several times faster than `repr`, but has no word for infinity.
    numbers = msgspec.json.encode(values)[1:-1]
    parts = [b"\n"] * (2 * len(names) + 2)
    parts[0], parts[1:-1:2] = _heading(metric), names
    parts[2:-1:2] = [b"%r" % v for v in values] if b"null" in numbers else numbers.split(b",")
    return b"".join(parts)


@cache
def _heading(metric: Metric) -> bytes:
    name = metric.full_name
    return f"# HELP {name} {metric.meaning}\n# TYPE {name} {metric.kind}".encode()


@cache
def _template(metric: Metric) -> str:
    """A new line, up to its value, with a numbered place for each label's."""
    places = sorted((name, place) for place, name in enumerate(metric.labels))
    inner = ",".join(f'{name}="{{{place}}}"' for name, place in places)
    return "\n" + metric.full_name + ("{{" + inner + "}} " if inner else " ")


@lru_cache(_VALUES_REMEMBERED)
def _escaped(value: str) -> str:
    return value.translate(_ESCAPES)


@lru_cache(_SERIES_REMEMBERED)
def _series(metric: Metric, values: Labels) -> bytes:
    assert len(values) == len(metric.labels), metric
    return _template(metric).format(*map(_escaped, values)).encode()


@lru_cache(_GROUPS_REMEMBERED)
def _group(metric: Metric, shared: Labels, keys: tuple[Key, ...]) -> tuple[bytes, ...]:
    return tuple(_series(metric, labels_of(metric, shared, key)) for key in keys)


def labels_of(metric: Metric, shared: Labels, key: Key) -> Labels:
    if isinstance(key, tuple):
        return *shared, *key
    place = metric.labels.index("symbol")
    return *shared[:place], *Contract.of(key).labels, *shared[place:]
