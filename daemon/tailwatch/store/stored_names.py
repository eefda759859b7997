"""The names under which the engine's classes and attributes are stored.

They are part of the file's format, and never change. A class or an attribute may be renamed in the
code so long as these tables keep its stored name.
"""

from tailwatch_engine.alarms.breaches import BreachDetector
from tailwatch_engine.alarms.family import FamilyDetector
from tailwatch_engine.alarms.incidents import ActiveAlarm, Incident, IncidentsState
from tailwatch_engine.alarms.kinds import Alarm, Budget, Kind, Reading
from tailwatch_engine.alarms.misfit import MisfitDetector
from tailwatch_engine.alarms.sentinel import Sentinel
from tailwatch_engine.alarms.sequential import ShiryaevRoberts
from tailwatch_engine.alarms.shift import ShiftDetector
from tailwatch_engine.copulas.correlation import CorrelationDynamics, CorrelationFilter, HorizonMap
from tailwatch_engine.copulas.elliptical import StudentCopula
from tailwatch_engine.copulas.pair import PairCopula
from tailwatch_engine.copulas.recursion import DynamicPair, Recursion
from tailwatch_engine.copulas.vine import Vine, VineFilter, VineStructure
from tailwatch_engine.copulas.watch import PairWatch
from tailwatch_engine.fitting import Fit, ModelSpec
from tailwatch_engine.lookout import LookoutState
from tailwatch_engine.margins.components import ComponentFilter, Mix
from tailwatch_engine.margins.coverage import Coverage
from tailwatch_engine.margins.garch import GarchFilter
from tailwatch_engine.margins.outcomes import OutcomeFilter
from tailwatch_engine.margins.returns import ReturnFilter
from tailwatch_engine.margins.seasonality import Season
from tailwatch_engine.margins.shocks import Shocks
from tailwatch_engine.margins.usual import UsualVolatility
from tailwatch_engine.model import Model
from tailwatch_engine.risk.divergence import DivergenceFilter
from tailwatch_engine.risk.measures import Measure
from tailwatch_engine.risk.outlook import Outlook
from tailwatch_engine.schedule import Schedule
from tailwatch_engine.snapshot import Cause, Forecast, Missing, PortfolioRisk, Result
from tailwatch_engine.track import Refit, TrackState

CLASSES: dict[str, type] = {
    "ActiveAlarm": ActiveAlarm,
    "Alarm": Alarm,
    "BreachDetector": BreachDetector,
    "Budget": Budget,
    "Cause": Cause,
    "ComponentFilter": ComponentFilter,
    "CorrelationDynamics": CorrelationDynamics,
    "CorrelationFilter": CorrelationFilter,
    "Coverage": Coverage,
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
    "LookoutState": LookoutState,
    "Measure": Measure,
    "MisfitDetector": MisfitDetector,
    "Missing": Missing,
    "Mix": Mix,
    "Model": Model,
    "ModelSpec": ModelSpec,
    "OutcomeFilter": OutcomeFilter,
    "Outlook": Outlook,
    "PairCopula": PairCopula,
    "PairWatch": PairWatch,
    "PortfolioRisk": PortfolioRisk,
    "Reading": Reading,
    "Recursion": Recursion,
    "Refit": Refit,
    "Result": Result,
    "ReturnFilter": ReturnFilter,
    "Schedule": Schedule,
    "Season": Season,
    "Sentinel": Sentinel,
    "ShiftDetector": ShiftDetector,
    "ShiryaevRoberts": ShiryaevRoberts,
    "Shocks": Shocks,
    "StudentCopula": StudentCopula,
    "TrackState": TrackState,
    "UsualVolatility": UsualVolatility,
    "Vine": Vine,
    "VineFilter": VineFilter,
    "VineStructure": VineStructure,
}

# Only those whose stored name, on the left, is not the one in the code.
ATTRIBUTES: dict[type, dict[str, str]] = {}
