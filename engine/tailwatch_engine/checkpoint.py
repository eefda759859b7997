"""A monitor's state as an immutable value. With the bars, it is all that a restart needs."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from tailwatch_engine.alarms.incidents import IncidentsState
from tailwatch_engine.fitting import Fit
from tailwatch_engine.lookout import LookoutState
from tailwatch_engine.snapshot import Forecast
from tailwatch_engine.track import TrackState


@dataclass(frozen=True)
class HorizonCheckpoint:
    """The fits are large and seldom change, so they stand apart from the rest."""

    track: TrackState
    lookout: LookoutState
    serving: Fit | None
    coming: Fit | None
    # By time. It runs on past `track` while a symbol is overdue.
    published: Mapping[int, Forecast] = field(default_factory=dict)


@dataclass(frozen=True)
class Checkpoint:
    horizons: Mapping[int, HorizonCheckpoint]
    incidents: IncidentsState
