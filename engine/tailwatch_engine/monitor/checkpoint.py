"""A monitor's state as an immutable value. With the bars, it is all that a restart needs."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from tailwatch_engine.alarms.detector_set import DetectorSet
from tailwatch_engine.alarms.incidents import IncidentsState
from tailwatch_engine.model.fitting import Fit
from tailwatch_engine.model.rolling.rolling_model import RollingModelState
from tailwatch_engine.risk.divergence import DivergenceFilter
from tailwatch_engine.risk.results import Forecast


@dataclass(frozen=True)
class EvaluationState:
    """All that has been learnt from one horizon's outcomes."""

    detectors: DetectorSet | None = None
    built_for: object = None
    last: Forecast | None = None  # whose outcome is awaited
    divergence: DivergenceFilter = field(default_factory=lambda: DivergenceFilter(()))


@dataclass(frozen=True)
class HorizonCheckpoint:
    """The fits are large and seldom change, so they stand apart from the rest."""

    model: RollingModelState
    evaluation: EvaluationState
    serving: Fit | None
    coming: Fit | None
    # By time. While a symbol is overdue, these are later than the time of `model`.
    published: Mapping[int, Forecast] = field(default_factory=dict)


@dataclass(frozen=True)
class Checkpoint:
    horizons: Mapping[int, HorizonCheckpoint]
    incidents: IncidentsState
