"""From one step of the monitor, and the health of everything around it, to a report."""

from collections.abc import Mapping
from dataclasses import dataclass

from tailwatch.alerting.alertmanager import AlertmanagerClient
from tailwatch.books.book import Book
from tailwatch.books.registry import BookRegistry
from tailwatch.bybit.rest import Rest
from tailwatch.market.health import FeedHealth
from tailwatch.market.instruments import InstrumentList
from tailwatch.market.marks import Mark
from tailwatch.market.order_books import OrderBooks
from tailwatch.report.costs import TradingTerms
from tailwatch.report.limits import limit_uses
from tailwatch.report.report import Report, Timings
from tailwatch.service.live_settings import LiveSettings
from tailwatch.service.loop_lag import LoopLag
from tailwatch.service.monitor_driver import Step
from tailwatch.settings import Settings
from tailwatch.store.writer import Writer
from tailwatch.workers.fit_queue import FitQueue
from tailwatch_engine.core.guard import finite
from tailwatch_engine.monitor.config import MonitorConfig


@dataclass(frozen=True)
class Observed:
    """What a refresh read before its step, which may take long."""

    settings: Settings
    books: Mapping[str, Book]
    config: MonitorConfig
    feed: FeedHealth
    marks: Mapping[str, Mark]
    wall_time: float
    monotonic_time: float


@dataclass(frozen=True)
class ReportBuilder:
    settings: LiveSettings
    instruments: InstrumentList
    order_books: OrderBooks
    books: BookRegistry
    fits: FitQueue
    writer: Writer
    alertmanager: AlertmanagerClient
    lag: LoopLag
    rest: Rest

    def build(self, before: Report, observed: Observed, step: Step) -> Report:
        """Its hedging state is left for the hedger to add."""
        ages = observed.feed.ages
        updated = {
            (risk.portfolio, h.horizon): observed.wall_time
            - max((ages[s] for s in risk.exposures), default=0)
            if risk.measures
            else before.updated.get((risk.portfolio, h.horizon))
            for h in step.snapshot.horizons
            for risk in h.portfolios
        }
        report = Report(
            observed.settings,
            self.rest.source or before.source,
            observed.config,
            step.snapshot,
            observed.books,
            feed=observed.feed,
            timings=Timings(step.seconds, self.lag.worst, dict(self.fits.seconds)),
            updated=updated,
            alert_posts=dict(self.alertmanager.posts),
            settings_fault=self.settings.fault,
            challengers=step.scores,
            storage=self.writer.health,
            delistings=self.instruments.delistings(observed.config.symbols),
            key_expiries=self.books.key_expiries(),
            trading=TradingTerms(
                self.order_books.read(),
                observed.marks,
                self.instruments.funding_hours(observed.config.symbols),
            ),
            made=observed.monotonic_time,
        )
        return report.guarded(_checked)


def _checked(report: Report) -> Report:
    """The same report, once the figures that the refresh goes on to read have been worked out."""
    finite((report.unpriced, report.proxied))
    finite([report.equity(name) for name in report.books])
    finite([(use.bound, use.value, use.use) for use in limit_uses(report)])
    return report
