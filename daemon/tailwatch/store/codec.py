"""The engine's state as compressed MessagePack. Reading it runs no code.

An object is stored as its class's name and its attributes, and only the classes listed here can be
made. So those names are part of the file's format: to change one, add a migration.
"""

import zlib
from enum import Enum
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from tailwatch.store.format import Damaged
from tailwatch_engine import fitting, lookout, model, schedule, snapshot, track
from tailwatch_engine.alarms import (
    breaches,
    family,
    incidents,
    kinds,
    misfit,
    sentinel,
    sequential,
    shift,
)
from tailwatch_engine.copulas import correlation, elliptical, pair, recursion, vine, watch
from tailwatch_engine.margins import (
    components,
    coverage,
    garch,
    outcomes,
    returns,
    seasonality,
    shocks,
    usual,
)
from tailwatch_engine.risk import divergence, measures, outlook

_CLASSES: tuple[type, ...] = (
    *(track.TrackState, track.Refit, schedule.Schedule, fitting.ModelSpec, fitting.Fit),
    *(model.Model, returns.ReturnFilter, outcomes.OutcomeFilter, usual.UsualVolatility),
    *(components.ComponentFilter, components.Mix, seasonality.Season, garch.GarchFilter),
    *(shocks.Shocks, coverage.Coverage, elliptical.StudentCopula, pair.PairCopula),
    *(correlation.CorrelationFilter, correlation.CorrelationDynamics, correlation.HorizonMap),
    *(watch.PairWatch, recursion.DynamicPair, recursion.Recursion),
    *(vine.VineFilter, vine.VineStructure, vine.Vine),
    *(lookout.LookoutState, sentinel.Sentinel, sequential.ShiryaevRoberts),
    *(shift.ShiftDetector, misfit.MisfitDetector, breaches.BreachDetector, family.FamilyDetector),
    *(snapshot.Forecast, snapshot.PortfolioRisk, snapshot.Result, snapshot.Missing, snapshot.Cause),
    *(outlook.Outlook, measures.Measure, divergence.DivergenceFilter),
    *(incidents.IncidentsState, incidents.Incident, incidents.ActiveAlarm),
    *(kinds.Alarm, kinds.Reading, kinds.Budget, kinds.Kind),
)
_BY_NAME = {kind.__name__: kind for kind in _CLASSES}
_COLLECTIONS: dict[str, type] = {"list": list, "tuple": tuple, "frozenset": frozenset}


def pack(value: object) -> bytes:
    return zlib.compress(msgspec.msgpack.encode(_plain(value)), 1)


def unpack(packed: bytes) -> Any:
    try:
        return _built(msgspec.msgpack.decode(zlib.decompress(packed)))
    except (zlib.error, msgspec.DecodeError, ValueError, TypeError, LookupError) as error:
        raise Damaged(f"a checkpoint is unreadable: {error!r}") from None


def _plain(value: Any) -> Any:
    """A scalar is itself. Anything else is a list that begins with the name of its type."""
    kind = type(value)
    if isinstance(value, np.generic):
        return value.item()
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is np.ndarray:
        return ["array", value.dtype.str, value.shape, value.tobytes()]
    if kind is dict:
        return ["dict", *([_plain(key), _plain(item)] for key, item in value.items())]
    if kind in _COLLECTIONS.values():
        return [kind.__name__, *map(_plain, value)]
    if kind not in _CLASSES:
        raise TypeError(f"{kind.__name__} is no part of a checkpoint")
    if isinstance(value, Enum):
        return [kind.__name__, value.value]
    # A copy, since the monitor's thread may cache a property meanwhile.
    attributes = {
        name: _plain(attribute)
        for name, attribute in vars(value).copy().items()
        if not isinstance(getattr(kind, name, None), cached_property)
    }
    return [kind.__name__, attributes]


def _built(plain: Any) -> Any:
    if not isinstance(plain, list):
        return plain
    name, *parts = plain
    if name == "array":
        dtype, shape, data = parts
        return np.frombuffer(data, dtype).reshape(shape).copy()
    if name == "dict":
        return {_built(key): _built(item) for key, item in parts}
    if name in _COLLECTIONS:
        return _COLLECTIONS[name](map(_built, parts))
    kind = _BY_NAME[name]
    if issubclass(kind, Enum):
        return kind(parts[0])
    value: object = object.__new__(kind)
    vars(value).update({name: _built(part) for name, part in dict(parts[0]).items()})
    return value
