"""Taking up where the last process stopped."""

from collections.abc import Mapping
from dataclasses import replace

from tailwatch.books.book import Book
from tailwatch.report.latest import LatestReport
from tailwatch.report.report import Report
from tailwatch.service.journal import RestoredState
from tailwatch.settings import Settings
from tailwatch_engine.alarms.incidents import Incidents
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.moment import Slow
from tailwatch_engine.monitor.state_machine import Monitor


def restore_monitor(config: MonitorConfig, restored: RestoredState) -> Monitor:
    """`config` has the symbols that were in the model. It shows nothing until the feed is live."""
    monitor = Monitor(config)
    for (symbol, _), bars in restored.bars.items():
        monitor.add_bars(symbol, bars)
    if restored.checkpoint:
        monitor.restore(restored.checkpoint)
    return monitor


def first_report(
    settings: Settings,
    source: str,
    config: MonitorConfig,
    books: Mapping[str, Book],
    restored: RestoredState,
) -> LatestReport:
    """What is served before the first refresh: stored alarms and history, and no figures."""
    moment, incidents = Monitor(config).moment({}, {}, {}), Incidents()
    if restored.checkpoint:
        incidents.restore(restored.checkpoint.incidents)
    snapshot = replace(moment.snapshot(Slow()), alarms=incidents.read())
    latest = LatestReport(Report(settings, source, config, snapshot, books, markets=moment.markets))
    for horizon, points in restored.points.items():
        for point in points:
            latest.history.add(horizon, point)
    return latest
