"""From a report with a broken limit to a proposal."""

import time
import uuid
from collections.abc import Mapping, Sequence
from decimal import Decimal

from tailwatch.books.book import Book, digest
from tailwatch.bybit.wire import InstrumentInfo
from tailwatch.core.listings import is_stablecoin
from tailwatch.core.symbols import split_key
from tailwatch.hedging.checks import dollars_in_a_unit
from tailwatch.report.limits import LimitUse, limit_uses
from tailwatch.report.proposals import HedgedLimit, HeldPosition, Order, Proposal, ProposalData
from tailwatch.report.report import Report
from tailwatch.settings.sections import HedgingSettings
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.times import format_duration, format_time
from tailwatch_engine.monitor.advice import Target, find_hedge, worst_use_of
from tailwatch_engine.portfolio.positions import Portfolio, Position
from tailwatch_engine.risk.hedge import Lot

_QUANTILES = {"median": 0.5, "p95": 0.95}
_MOST_AS_SHARE_OF_GROSS = 2.0


def draft(
    report: Report,
    name: str,
    hedging: HedgingSettings,
    instruments: Mapping[str, InstrumentInfo],
    key: str | None = None,
) -> Proposal:
    """One trade for all of the portfolio's limits, so that two limits never make two hedges.

    Unless it is to repeat a `key`, it gets one that is the same on every replica.
    """
    if not instruments:
        raise InputError("no hedging instrument has a fresh price")
    book = report.books[name]
    uses = [u for u in limit_uses(report) if u.portfolio == name and not u.limit.is_on_margin]
    targets = [_target(use, hedging.target) for use in uses]
    prices = report.prices
    at_risk = (position for position in book.positions if not is_stablecoin(position.symbol))
    gross = sum(abs(position.dollars(report.last_prices)) for position in at_risk)
    most = hedging.max_order_usd or _MOST_AS_SHARE_OF_GROSS * gross
    lots = {
        each: _lot(each, instrument, dollars_in_a_unit(each, prices), most, book.sizes.get(each, 0))
        for each, instrument in instruments.items()
    }
    hedge = find_hedge(report.config, report.snapshot, report.portfolio(name), targets, lots)
    limits = [
        HedgedLimit(
            u.limit.measure,
            format_duration(u.horizon),
            u.limit.confidence,
            u.limit.scenario,
            u.bound or 0,
            t.most,
            u.value or 0,
            after,
        )
        for u, t, after in zip(uses, targets, hedge.after, strict=True)
    ]
    version, now = book.version(hedging.instruments), time.time()
    data = ProposalData(
        portfolio=name,
        expires_at=format_time(now + hedging.expires_after),
        orders=[
            _order(each, quantity, instruments[each]) for each, quantity in hedge.quantities.items()
        ],
        key=key
        or digest(
            [
                name,
                sorted(use.limit.model_dump_json(exclude_defaults=True) for use in uses),
                version,
            ]
        ),
        sufficient=hedge.sufficient,
        limit=max(limits, key=lambda limit: limit.before / limit.max_usd),
        limits=limits,
        positions=[
            HeldPosition(*split_key(h.key)[::-1], h.size, h.entry_price)
            for h in book.holdings
            if h.size
        ],
        positions_version=version,
    )
    # A proposal with no orders is not posted, since the receiver would count its key as filled.
    posted = bool(data.orders and hedging.webhook_url and hedging.webhook_secret)
    return Proposal(
        f"msg_{uuid.uuid4().hex}", format_time(now), data, "pending" if posted else "not_posted"
    )


def still_helps(report: Report, book: Book, uses: Sequence[LimitUse], data: ProposalData) -> bool:
    """Whether a book that has changed is still over a limit, and nearer to it after the orders."""
    prices = report.prices
    if unpriced := data.quantities.keys() - prices.keys():
        raise InputError(f"{min(unpriced)} has no price")
    if any(use.use is None for use in uses):
        raise InputError("a limit's figure is unknown")
    held, targets = Portfolio(data.portfolio, book.positions), [_target(use, 1.0) for use in uses]
    orders = [
        Position(key, notional=size * dollars_in_a_unit(key, prices))
        for key, size in data.quantities.items()
    ]
    before, after = (
        worst_use_of(report.config, report.snapshot, portfolio, targets)
        for portfolio in (held, held.plus(orders))
    )
    return before > 1 and after < before


def _target(use: LimitUse, share: float) -> Target:
    """A broken limit is brought under its share. Any other must only stay unbroken."""
    limit, most = use.limit, (use.bound or 0) * (share if (use.use or 0) > 1 else 1)
    assert use.horizon
    assert limit.measure in ("var", "cvar", "stress")
    return Target(
        limit.measure,
        use.horizon,
        limit.confidence or _QUANTILES[limit.statistic],
        limit.scenario,
        most,
    )


def _lot(
    key: str, instrument: InstrumentInfo, dollars: float, most_dollars: float, held: float
) -> Lot:
    rules, category = instrument.lot_size_filter, split_key(key)[1]
    if not rules.step:
        raise InputError(f"Bybit gives no lot step for {key}")
    most = min(most_dollars / dollars, rules.most)
    least = max(rules.least, rules.least_value / dollars)
    # Coins that are not held cannot be sold.
    return Lot(
        dollars,
        float(rules.step),
        least,
        min(most, max(held, 0)) if category == "spot" else most,
        most,
    )


def _order(key: str, quantity: float, instrument: InstrumentInfo) -> Order:
    (symbol, category), step = split_key(key), Decimal(instrument.lot_size_filter.step)
    return Order(
        category,
        symbol,
        "Buy" if quantity > 0 else "Sell",
        f"{round(abs(quantity) / float(step)) * step:f}",
    )
