"""Samples in Prometheus's text format.

`prometheus_client` sorts and escapes every label of every sample at every scrape, which for a large
desk takes several times as long as all else. Here each series' name is spelt once.
"""

import asyncio
import sys
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache

import msgspec
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from tailwatch.publish.catalogue import Metric
from tailwatch.publish.metrics import Key, Labels, samples
from tailwatch.publish.report import Report
from tailwatch.symbols import split_key

_SERIES_REMEMBERED, _GROUPS_REMEMBERED, _VALUES_REMEMBERED = 100_000, 4_000, 4_000
_LONG_TURN = 0.02  # seconds, for which the event loop may then have to wait
_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n", '"': r"\""})
_PROCESS = CollectorRegistry()
ProcessCollector(registry=_PROCESS)


class Renderer:
    """One scrape at a time, off the event loop, and ahead of the monitor's thread.

    Threads share Python's lock in turns of a millisecond, so a scrape that met a refresh would take
    three times as long. While one is rendered, the turns are long enough for all of it.
    """

    def __init__(self) -> None:
        self._thread, self._usual_turn = ThreadPoolExecutor(1, "scrape"), sys.getswitchinterval()

    async def render(self, report: Report) -> bytes:
        return await asyncio.wrap_future(self._thread.submit(self._scrape, report))

    def _scrape(self, report: Report) -> bytes:
        sys.setswitchinterval(_LONG_TURN)
        try:
            text = render(report)
        finally:
            sys.setswitchinterval(self._usual_turn)
        # Each read of /proc gives the lock up, and would wait a long turn to have it back.
        return text + generate_latest(_PROCESS)


def render(report: Report) -> bytes:
    families: dict[Metric, tuple[list[bytes], list[float]]] = {m: ([], []) for m in Metric}
    for metric, labels, value in samples(report):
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
    return tuple(_series(metric, _labels(metric, shared, key)) for key in keys)


def _labels(metric: Metric, shared: Labels, key: Key) -> Labels:
    if isinstance(key, tuple):
        return *shared, *key
    place = metric.labels.index("symbol")
    return *shared[:place], *split_key(key), *shared[place:]
