"""Tailwatch's mathematics, as a library: no I/O, no clock, no threads.

The names in `__all__` are the public surface. The modules behind them may change.
"""

from tailwatch_engine.bars import Bars
from tailwatch_engine.config import MonitorConfig
from tailwatch_engine.copulas.pair import PairCopula
from tailwatch_engine.errors import FitError, InputError, TailwatchError
from tailwatch_engine.fitting import fit
from tailwatch_engine.monitor import Monitor
from tailwatch_engine.replay import Replay
from tailwatch_engine.risk.positions import Portfolio, Position
from tailwatch_engine.risk.scenarios import Scenario, Shock
from tailwatch_engine.snapshot import Forecast, Snapshot
from tailwatch_engine.tape import Tape

__all__ = [
    "Bars",
    "FitError",
    "Forecast",
    "InputError",
    "Monitor",
    "MonitorConfig",
    "PairCopula",
    "Portfolio",
    "Position",
    "Replay",
    "Scenario",
    "Shock",
    "Snapshot",
    "TailwatchError",
    "Tape",
    "fit",
]
