"""The record of what is on show. One is made each minute, and sooner when there is news."""

import logging
from collections.abc import Mapping, Sequence
from heapq import nlargest

from tailwatch.core.allowance import Allowance
from tailwatch.core.profit import Profit
from tailwatch.report.history import levels_of
from tailwatch.report.limits import LimitUse
from tailwatch.report.report import Report
from tailwatch.store.records import (
    Shown,
    ShownBook,
    ShownCrash,
    ShownLimit,
    ShownMargin,
    ShownPosition,
    ShownRisk,
)
from tailwatch_engine.core.guard import attempt, finite
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.core.times import DAY, MINUTE
from tailwatch_engine.monitor.var_change import tails_of
from tailwatch_engine.portfolio.option import QuotedOption
from tailwatch_engine.risk.measures import var_shares
from tailwatch_engine.risk.results import PortfolioRisk

log = logging.getLogger(__name__)

# A change of the first share in any VaR is always recorded, and of the second if that is rare.
_LARGE_MOVE, _SMALL_MOVE = 0.25, 0.02
_MOST_SHARES, _MOST_CRASHES = 5, 3

# By portfolio and horizon: why it has no figures, and each VaR.
_Figures = Mapping[tuple[str, int], tuple[object, Sequence[float]]]


class ShownSchedule:
    def __init__(self) -> None:
        self._minute = 0
        self._figures: _Figures = {}
        self._standing: object = None
        self._held: object = None
        # A limit at its edge, or a busy account, would otherwise make a record every second.
        self._for_limits, self._for_others = Allowance(30, 5 * MINUTE), Allowance(30, 5 * MINUTE)

    def is_due(self, report: Report, uses: Sequence[LimitUse]) -> bool:
        figures = {
            (r.portfolio, h.horizon): (r.missing and r.missing.cause, [m.var for m in r.measures])
            for h, r in report.risks()
        }
        standing = (
            [(use.limit, use.use and use.use > 1) for use in uses],
            list(report.snapshot.crashes),
            [name for name, each in report.profits.items() if isinstance(each, Profit)],
            [name for name, each in report.margins.items() if each.liquidation_moves is not None],
        )
        held, minute = [book.sizes for book in report.books.values()], report.now // MINUTE
        has_changed = held != self._held or _has_moved(self._figures, figures, _SMALL_MOVE)
        is_due = report.now and (
            minute != self._minute
            or _has_moved(self._figures, figures, _LARGE_MOVE)
            or (standing != self._standing and self._for_limits.take())
            or (has_changed and self._for_others.take())
        )
        if is_due:
            self._minute, self._figures = minute, figures
            self._standing, self._held = standing, held
        return bool(is_due)


def shown_of(report: Report, uses: Sequence[LimitUse]) -> Shown:
    """For the monitor's thread."""
    return report.guarded(lambda each: _shown(each, uses))


def _has_moved(before: _Figures, now: _Figures, share: float) -> bool:
    return before.keys() != now.keys() or any(
        why != before[key][0]
        or any(abs(y - x) > share * abs(x) for x, y in zip(before[key][1], ys, strict=False))
        for key, (why, ys) in now.items()
    )


def _shown(report: Report, uses: Sequence[LimitUse]) -> Shown:
    figures = {risk.portfolio: risk for _, risk in report.risks() if risk.measures}
    events = report.config.spec.calendar.between(report.now, report.now + 2 * DAY)
    return Shown(
        report.now,
        [
            ShownRisk(
                r.portfolio,
                h.horizon,
                r.missing.cause if r.missing else "",
                levels_of(r.measures),
                _largest_shares(r),
            )
            for h, r in report.risks()
        ],
        {name: _shortened(risk.held) for name, risk in figures.items()},
        report.last_prices | report.option_values,
        {},
        {name: _book(report, name, uses) for name in report.books},
        {
            each.symbol: _quote(each.instrument)
            for risk in figures.values()
            for each in risk.positions
            if isinstance(each.instrument, QuotedOption)
        },
        report.snapshot.benchmark,
        {h: _tails(report, h) for h in report.config.horizons if figures and h in report.markets},
        [(event.time, event.kind) for event in events],
        report.source,
    )


def _book(report: Report, name: str, uses: Sequence[LimitUse]) -> ShownBook:
    book, profit, margins = report.books[name], report.profits.get(name), report.margins[name]
    is_firm, margin = book.source == "members", margins.margin
    positions = [ShownPosition(h.key, h.size, h.entry_price) for h in book.holdings if h.size]
    return ShownBook(
        None if is_firm or book.missing else positions,
        report.settings.books_within(name) if is_firm else [],
        report.equity(name),
        profit if isinstance(profit, Profit) else None,
        [
            ShownLimit(use.description, use.value, use.bound, use.use, use.figure, use.name)
            for use in uses
            if use.portfolio == name
        ],
        ShownMargin(margin.balance, margin.maintenance, margin.rate) if margin else None,
        min((margins.liquidation_moves or {}).values(), key=abs, default=None),
        [
            ShownCrash(each.name, each.title, _short(each.worst_loss), each.liquidated)
            for each in report.crashes_of(name)[:_MOST_CRASHES]
        ],
        any(report.in_doubt(risk) for _, risk in report.risks() if risk.portfolio == name),
    )


def _quote(option: QuotedOption) -> list[float]:
    shape = map(_short, (option.volatility, option.skew, option.curvature))
    return [option.time, option.price, option.forward, *shape]


def _largest_shares(risk: PortfolioRisk) -> dict[str, float]:
    shares = var_shares(risk.measures[-1]) if risk.measures else {}
    largest = nlargest(_MOST_SHARES, shares, key=lambda symbol: abs(shares[symbol]))
    return _shortened({symbol: shares[symbol] for symbol in largest})


def _tails(report: Report, horizon: int) -> dict[str, tuple[float, float]]:
    confidence = max(report.config.confidences)
    tails = attempt(lambda: finite(tails_of(report.markets[horizon], confidence)))
    if isinstance(tails, Missing):
        log.error("the symbols' volatility is not recorded: %s", tails.detail)
        return {}
    return {name: (_short(fall), _short(rise)) for name, (fall, rise) in tails.items()}


def _shortened(numbers: Mapping[str, float]) -> dict[str, float]:
    return {key: _short(each) for key, each in numbers.items()}


def _short(number: float) -> float:
    """Further digits would only take space."""
    return float(f"{number:.7g}")
