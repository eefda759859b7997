"""Tailwatch's mathematics, as a library: no I/O, no clock, no threads.

The names in `__all__` are the public surface. The modules behind them may change.
"""

from tailwatch_engine.core.errors import FitError, InputError, TailwatchError
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.data.calendar import Calendar, Event
from tailwatch_engine.data.price_filter import PriceFilter as Tape  # its public name
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.model.factors.listing import Listing
from tailwatch_engine.model.fitting import fit
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.replay import Replay
from tailwatch_engine.monitor.snapshot import Snapshot
from tailwatch_engine.monitor.state_machine import Monitor
from tailwatch_engine.portfolio.instrument import Instrument
from tailwatch_engine.portfolio.option import Option
from tailwatch_engine.portfolio.positions import Portfolio, Position
from tailwatch_engine.risk.options import OptionMarket, OptionQuote
from tailwatch_engine.risk.results import Forecast
from tailwatch_engine.risk.scenarios import Scenario, Shock

__all__ = [
    "Bars",
    "Calendar",
    "Event",
    "FitError",
    "Forecast",
    "InputError",
    "Instrument",
    "Listing",
    "Monitor",
    "MonitorConfig",
    "Option",
    "OptionMarket",
    "OptionQuote",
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
