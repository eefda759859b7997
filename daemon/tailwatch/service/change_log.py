"""Logging what differs between one report and the next."""

import logging
from collections.abc import Iterable

from tailwatch.core.sources import SIMULATED, simulation_notice
from tailwatch.report.report import Report
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.times import DAY, format_duration
from tailwatch_engine.risk.results import Forecast

log = logging.getLogger(__name__)

_UNHEDGED_LOGGED_AFTER = 5.0


def log_failed_forecasts(forecasts: Iterable[Forecast]) -> None:
    """Each reason once, as a long gap makes many forecasts at a time."""
    reasons = {(r.portfolio, r.missing) for f in forecasts for r in f.portfolios if r.missing}
    for name, why in reasons:
        if why.cause == Cause.ERROR:
            log.error("%s: no forecast is made: %s", name, why.detail)


def log_changes(before: Report, after: Report) -> None:
    if after.source != before.source and after.source in SIMULATED:
        log.warning(simulation_notice(after.source))
    for symbol in after.unpriced.keys() - before.unpriced.keys():
        log.error("unpriced: %s", after.unpriced[symbol])
    for symbol in after.delistings.keys() - before.delistings.keys():
        log.warning("%s stops trading in %.1f days", symbol, after.delistings[symbol] / DAY)
    for each in after.snapshot.breaks:
        if not any(
            each.is_same_as(known) and each.provisional == known.provisional
            for known in before.snapshot.breaks
        ):
            log.warning("%s", each)
    for name in after.books.keys() & before.books.keys():
        for symbol in (proxied := after.proxied[name]).keys() - before.proxied[name].keys():
            log.warning(
                "%s: a proxy stands in for %s: %s", name, symbol, proxied[symbol].why.detail
            )
    for name, unhedged in after.hedging.unhedged.items():
        earlier = before.hedging.unhedged.get(name)
        if unhedged.seconds > _UNHEDGED_LOGGED_AFTER >= (earlier.seconds if earlier else 0):
            log.error("%s: a limit is broken, and is not being hedged: %s", name, unhedged.detail)
    for name, book in after.books.items():
        if name in before.books and bool(book.unsure) != bool(before.books[name].unsure):
            state = f"unsure: {book.unsure}" if book.unsure else "sure"
            log.debug("%s: the positions are %s", name, state)
    causes = {(r.portfolio, h.horizon): r.missing and r.missing.cause for h, r in before.risks()}
    for h, risk in after.risks():
        where = f"{risk.portfolio}, {format_duration(h.horizon)}"
        cause = causes.get((risk.portfolio, h.horizon))
        if cause and not risk.missing:
            log.info("%s: risk is published", where)
        elif risk.missing and risk.missing.cause != cause:
            log.warning("%s: no risk is published: %s", where, risk.missing.detail)
    for name, why in _slow_failures(after) - _slow_failures(before):
        log.error("%s: some of its stress figures are left out: %s", name, why.detail)
    was, now = (report.snapshot.alarms.latest_by_subject for report in (before, after))
    for key in now.keys() - was.keys():
        log.warning("%s (%s): %s", now[key].kind, now[key].severity, now[key].summary)
    for kind, subject in was.keys() - now.keys():
        log.info("%s has cleared for %s", kind, subject)


def _slow_failures(report: Report) -> set[tuple[str, Missing]]:
    statuses = [each for h in report.snapshot.horizons for each in (h.stress, h.ladders)]
    statuses.append(report.snapshot.crash_status)
    return {failure for status in statuses for failure in status.failed.items()}
