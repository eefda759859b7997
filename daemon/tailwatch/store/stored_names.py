"""The names under which the engine's classes and attributes are stored.

They are part of the file's format, and never change. A class or an attribute may be renamed in the
code so long as these tables keep its stored name. An instrument is stored under its own `KIND`.
"""

from tailwatch_engine.alarms.breaches import BreachDetector
from tailwatch_engine.alarms.detector_set import DetectorSet
from tailwatch_engine.alarms.family import FamilyDetector
from tailwatch_engine.alarms.incidents import ActiveAlarm, Incident, IncidentsState
from tailwatch_engine.alarms.kinds import Alarm, Budget, Kind, Reading
from tailwatch_engine.alarms.misfit import MisfitDetector
from tailwatch_engine.alarms.sequential import ShiryaevRoberts
from tailwatch_engine.alarms.shift import ShiftDetector
from tailwatch_engine.core.averages import MovingAverages
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.data.calendar import Calendar, Event
from tailwatch_engine.model.copulas.correlation import (
    CorrelationDynamics,
    CorrelationFilter,
    HorizonMap,
)
from tailwatch_engine.model.copulas.elliptical import StudentCopula
from tailwatch_engine.model.copulas.own_risk import OwnRiskFilter, OwnRiskResponse
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.model.copulas.pair_dependence import PairDependence
from tailwatch_engine.model.copulas.recursion import DynamicPair, Recursion
from tailwatch_engine.model.copulas.skewed import Skew, SkewedCopula
from tailwatch_engine.model.copulas.vine import Vine, VineFilter, VineStructure
from tailwatch_engine.model.distribution import Baseline, ReturnDistribution
from tailwatch_engine.model.factors.listing import Listing
from tailwatch_engine.model.factors.spreads import SpreadFilter, SpreadForecast
from tailwatch_engine.model.factors.structure import Structure
from tailwatch_engine.model.fitting import Fit, ModelSpec
from tailwatch_engine.model.joint_model import Model
from tailwatch_engine.model.marginals.baseline import BaselineVolatility
from tailwatch_engine.model.marginals.components import ComponentFilter, Mix
from tailwatch_engine.model.marginals.events import EventVariance
from tailwatch_engine.model.marginals.garch import GarchFilter
from tailwatch_engine.model.marginals.innovations import Innovations
from tailwatch_engine.model.marginals.outcomes import OutcomeFilter
from tailwatch_engine.model.marginals.pools import PooledTailCalibration, PooledVolatility
from tailwatch_engine.model.marginals.returns import ReturnFilter
from tailwatch_engine.model.marginals.seasonality import Season
from tailwatch_engine.model.marginals.tail_calibration import TailCalibration
from tailwatch_engine.model.marginals.trend import TrendFilter
from tailwatch_engine.model.rolling.refits import Refit
from tailwatch_engine.model.rolling.rolling_model import RollingModelState
from tailwatch_engine.model.rolling.schedule import Schedule
from tailwatch_engine.monitor.checkpoint import EvaluationState
from tailwatch_engine.portfolio.positions import Position
from tailwatch_engine.portfolio.proxy import Proxied
from tailwatch_engine.risk.divergence import DivergenceFilter
from tailwatch_engine.risk.measures import Measure
from tailwatch_engine.risk.results import Forecast, PortfolioRisk, RealisedLoss

CLASSES: dict[str, type] = {
    "ActiveAlarm": ActiveAlarm,
    "Alarm": Alarm,
    "BreachDetector": BreachDetector,
    "Budget": Budget,
    "Cause": Cause,
    "ComponentFilter": ComponentFilter,
    "CorrelationDynamics": CorrelationDynamics,
    "CorrelationFilter": CorrelationFilter,
    "Coverage": TailCalibration,
    "DivergenceFilter": DivergenceFilter,
    "DynamicPair": DynamicPair,
    "FamilyDetector": FamilyDetector,
    "Fit": Fit,
    "Forecast": Forecast,
    "GarchFilter": GarchFilter,
    "HorizonMap": HorizonMap,
    "Incident": Incident,
    "IncidentsState": IncidentsState,
    "Kind": Kind,
    "Baseline": Baseline,
    "Calendar": Calendar,
    "Event": Event,
    "EventVariance": EventVariance,
    "Listing": Listing,
    "LookoutState": EvaluationState,
    "Measure": Measure,
    "MisfitDetector": MisfitDetector,
    "Missing": Missing,
    "Mix": Mix,
    "Model": Model,
    "ModelSpec": ModelSpec,
    "MovingAverages": MovingAverages,
    "OutcomeFilter": OutcomeFilter,
    "Outlook": ReturnDistribution,
    "OwnRiskFilter": OwnRiskFilter,
    "OwnRiskResponse": OwnRiskResponse,
    "PairCopula": PairCopula,
    "PairWatch": PairDependence,
    "PooledTailCalibration": PooledTailCalibration,
    "PooledVolatility": PooledVolatility,
    "PortfolioRisk": PortfolioRisk,
    "Position": Position,
    "Proxied": Proxied,
    "Reading": Reading,
    "Recursion": Recursion,
    "Refit": Refit,
    "Result": RealisedLoss,
    "ReturnFilter": ReturnFilter,
    "Schedule": Schedule,
    "Season": Season,
    "Sentinel": DetectorSet,
    "ShiftDetector": ShiftDetector,
    "ShiryaevRoberts": ShiryaevRoberts,
    "Shocks": Innovations,
    "Skew": Skew,
    "SkewedCopula": SkewedCopula,
    "SpreadFilter": SpreadFilter,
    "SpreadForecast": SpreadForecast,
    "Structure": Structure,
    "StudentCopula": StudentCopula,
    "TrackState": RollingModelState,
    "TrendFilter": TrendFilter,
    "UsualVolatility": BaselineVolatility,
    "Vine": Vine,
    "VineFilter": VineFilter,
    "VineStructure": VineStructure,
}

# Only those whose stored name, on the left, is not the one in the code.
ATTRIBUTES: dict[type, dict[str, str]] = {
    EvaluationState: {"sentinel": "detectors", "watched": "built_for"},
    Model: {
        "bar_shocks": "bar_innovations",
        "coverage": "tail_calibration",
        "shocks": "innovations",
        "usual_volatility": "baseline_volatility",
    },
    ReturnDistribution: {"shocks": "innovations"},
}
