"""From one step of the monitor, and the health of everything around it, to a report."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from tailwatch.alerting.alertmanager import AlertmanagerClient
from tailwatch.books.book import Book
from tailwatch.books.orders import OpenOrders
from tailwatch.books.registry import BookRegistry
from tailwatch.bybit.rest import Rest
from tailwatch.market.health import FeedHealth
from tailwatch.market.instruments import InstrumentList
from tailwatch.market.marks import Mark
from tailwatch.market.order_books import OrderBooks
from tailwatch.report.costs import CloseCost, TradingTerms
from tailwatch.report.limits import limit_uses
from tailwatch.report.report import Report, Timings
from tailwatch.service.live_settings import LiveSettings
from tailwatch.service.loop_lag import LoopLag
from tailwatch.service.monitor_driver import Step
from tailwatch.service.slow_work import SlowWork
from tailwatch.settings import Settings
from tailwatch.store.writer import Writer
from tailwatch.workers.fit_queue import FitQueue
from tailwatch_engine.core.guard import attempt, finite
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.monitor.config import MonitorConfig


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

    def observe(
        self,
        before: Report,
        settings: Settings,
        config: MonitorConfig,
        books: Mapping[str, Book],
        orders: Mapping[str, OpenOrders],
        feed: FeedHealth,
        marks: Mapping[str, Mark],
        made: float,
    ) -> Report:
        """All that the event loop knows. It has the figures from `before`, until `with_step`."""
        return Report(
            settings,
            self.rest.source or before.source,
            config,
            before.snapshot,
            books,
            feed=feed,
            timings=Timings(None, self.lag.worst, dict(self.fits.seconds)),
            updated=before.updated,
            close_costs=before.close_costs,
            alert_posts=dict(self.alertmanager.posts),
            settings_fault=self.settings.fault,
            storage=self.writer.health,
            delistings=self.instruments.delistings(config.symbols),
            orders=orders,
            key_expiries=self.books.key_expiries(),
            trading=TradingTerms(
                self.order_books.read(), marks, self.instruments.funding_hours(config.symbols)
            ),
            made=made,
        )


def with_step(observed: Report, books: Mapping[str, Book], step: Step, wall_time: float) -> Report:
    """All but the step's snapshot. `books` have their margin models."""
    ages = observed.feed.ages
    updated = {
        (risk.portfolio, h.horizon): wall_time - max((ages[s] for s in risk.exposures), default=0)
        if risk.measures
        else observed.updated.get((risk.portfolio, h.horizon))
        for h in step.snapshot.horizons
        for risk in h.portfolios
    }
    return replace(
        observed,
        config=step.config,
        books=books,
        markets=step.markets,
        timings=replace(observed.timings, compute=step.seconds),
        updated=updated,
        challengers=step.scores,
    )


def with_close_costs(report: Report) -> Report:
    def cost(book: Book) -> CloseCost | Missing:
        return attempt(lambda: finite(report.trading.close_cost(book, report.snapshot.time)))

    return replace(report, close_costs={name: cost(book) for name, book in report.books.items()})


def with_figures(report: Report, slow: SlowWork) -> Report:
    """With the latest snapshot, and all that alerts and hedges will read of it worked out."""
    return replace(
        report,
        snapshot=slow.snapshot,
        stress_updated=slow.stress.taken.wall,
        ladder_updated=slow.ladders.taken.wall,
        crashes_updated=slow.crashes.taken.wall,
        doubted_in_stress=slow.stress.taken.in_doubt | slow.crashes.taken.in_doubt,
    ).guarded(_checked)


def _checked(report: Report) -> Report:
    finite((report.unpriced, report.proxied))
    finite([report.equity(name) for name in report.books])
    finite([(use.bound, use.value, use.use) for use in limit_uses(report)])
    list(report.margins)
    return report
