"""Whether the data are good enough to hedge on. The test is stricter than for publishing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from tailwatch.books.book import Book
from tailwatch.core.contracts import Contract
from tailwatch.hedging.fills import own_executions
from tailwatch.report.limits import LimitUse
from tailwatch.report.proposals import ProposalData, Reason
from tailwatch.report.report import Report
from tailwatch.settings.sections import HedgingSettings
from tailwatch_engine.monitor.hedge_advice import usual_horizon

# Holdings with old prices do not matter while they are worth under this share of the tightest
# limit: a jump of 10% in all of them would then move its use by under a hundredth.
_NEGLIGIBLE_SHARE_OF_LIMIT = 0.1
# A book may change by this share of an order's dollars between the last check and the post, and
# move towards the orders by as much between the draft and that check.
_MOST_DRIFT = 0.1


@dataclass(frozen=True)
class Obstacle:
    reason: Reason
    detail: str


_CHANGING = Obstacle("positions", "the positions change faster than a hedge can be checked")


def check_positions(book: Book) -> Obstacle | None:
    doubt = book.fault or book.missing or book.unsure
    return Obstacle("positions", f"the positions are in doubt: {doubt}") if doubt else None


def check_prices(
    report: Report, name: str, uses: Sequence[LimitUse], data: ProposalData
) -> Obstacle | None:
    traded = (check_instrument(report, key, uses) for key in data.quantities)
    return check_report(report, name, uses) or next(filter(None, traded), None)


def check_report(report: Report, name: str, uses: Sequence[LimitUse]) -> Obstacle | None:
    """Ages are as of this call, and so count the time since the report was made."""
    book, hedging = report.books[name], report.settings.hedging
    assert hedging
    if obstacle := check_positions(book):
        return obstacle
    horizons = horizons_of(report, uses)
    risks = [(h, risk) for h, risk in report.risks() if risk.portfolio == name]
    # A horizon that only a scenario has gives no VaR, so the others that have one speak for it.
    judged = [r for h, r in risks if h.horizon in horizons] or [r for _, r in risks if r.measures]
    if why := next(filter(None, (risk.missing or risk.unreliable for risk in judged)), None):
        return Obstacle("prices", str(why))
    proxied = {symbol for risk in judged for symbol in risk.proxied}
    if any(use.use is None for use in uses):
        return Obstacle(
            "prices", "a limit's figure, or the equity that it is a share of, is unknown"
        )
    if (doubt := report.margins[name].doubt) and any(use.limit.is_on_margin for use in uses):
        return Obstacle("positions", f"the margin is in doubt: {doubt}")
    margin = report.margins[name].margin
    free = abs(margin.free) if margin else 0.0
    prices = report.prices
    tightest = min(free if use.limit.is_on_margin else use.bound or 0 for use in uses)
    moving = (p for p in book.positions if not (p.symbol in proxied or _is_cash(p.symbol, prices)))
    old = [p for p in moving if report.price_age(p.factors[0]) > hedging.max_price_age]
    old.sort(key=lambda p: -abs(p.dollars(prices)))
    if sum(abs(p.dollars(prices)) for p in old) > _NEGLIGIBLE_SHARE_OF_LIMIT * tightest:
        return _too_old(old[0].factors[0], hedging)
    obstacles = [check_instrument(report, key, uses) for key in hedging.instruments]
    return obstacles[0] if all(obstacles) and not hedging.reduce else None


def check_instrument(report: Report, key: str, uses: Sequence[LimitUse]) -> Obstacle | None:
    key, hedging = Contract.of(key).underlying, report.settings.hedging
    assert hedging
    for horizon in horizons_of(report, uses):
        if why := report.markets[horizon].why_not([key]):
            return Obstacle("prices", str(why))
    return _too_old(key, hedging) if report.price_age(key) > hedging.max_price_age else None


def check_drift(
    then: Mapping[str, float],
    now: Mapping[str, float],
    data: ProposalData,
    prices: Mapping[str, float],
) -> Obstacle | None:
    """Whether a book's sizes have changed by much, for an order of this size."""
    changes = changes_between(then, now, prices)
    if {Contract.of(key).underlying for key in (*changes, *data.quantities)} <= prices.keys() and (
        gross(changes, prices) <= _MOST_DRIFT * gross(data.quantities, prices)
    ):
        return None
    return _CHANGING


def check_not_partly_done(
    then: Book, now: Book, data: ProposalData, prices: Mapping[str, float]
) -> Obstacle | None:
    """A book that has moved towards a draft's orders, as by a late fill, needs smaller ones."""
    moves, orders = changes_between(then.sizes, now.sizes, prices), data.quantities
    done = {key: move for key, move in moves.items() if move * orders.get(key, 0) > 0}
    is_small = gross(done, prices) <= _MOST_DRIFT * gross(data.quantities, prices)
    before, after = (
        {row.id for log in book.executions.values() for row, _ in own_executions(log)}
        for book in (then, now)
    )
    return None if is_small and after <= before else _CHANGING


def changes_between(
    then: Mapping[str, float], now: Mapping[str, float], prices: Mapping[str, float]
) -> dict[str, float]:
    """Of sizes, leaving out cash."""
    changes = {key: now.get(key, 0) - then.get(key, 0) for key in sorted({*then, *now})}
    return {key: change for key, change in changes.items() if change and not _is_cash(key, prices)}


def horizons_of(report: Report, uses: Sequence[LimitUse]) -> set[int]:
    """Those on which the limits are judged."""
    named = {use.horizon for use in uses if use.horizon}
    return named or {usual_horizon(report.markets, ())}


def _is_cash(key: str, prices: Mapping[str, float]) -> bool:
    return bool((listing := Contract.of(key).listing) and listing.is_cash_at(prices.get(key, 1)))


def gross(quantities: Mapping[str, float], prices: Mapping[str, float]) -> float:
    return sum(abs(n) * Contract.of(key).unit_notional(prices) for key, n in quantities.items())


def _too_old(key: str, hedging: HedgingSettings) -> Obstacle:
    return Obstacle("prices", f"the price of {key} is over {hedging.max_price_age} s old")
