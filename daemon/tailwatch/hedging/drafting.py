"""From a report to a proposal: a hedge for its broken limits, or the lifting of that hedge."""

import math
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tailwatch.books.book import Book, digest
from tailwatch.core.contracts import Contract
from tailwatch.hedging.checks import changes_between
from tailwatch.hedging.choices import Choice, total_cost
from tailwatch.hedging.fills import Awaited, write_link
from tailwatch.hedging.life import Attempt, Leg, Life, Seen
from tailwatch.hedging.terms import OrderTerms
from tailwatch.limits.measure import Hedgeable
from tailwatch.report.limits import LimitUse
from tailwatch.report.proposals import (
    HEDGE,
    LIFT,
    HedgedLimit,
    HeldPosition,
    Kind,
    MarginChange,
    Proposal,
    ProposalData,
    Status,
)
from tailwatch.report.report import Report
from tailwatch.settings.books import REMARKS, Holding
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.times import HOUR, format_duration, format_time
from tailwatch_engine.monitor.advice import after_trades
from tailwatch_engine.monitor.hedge_advice import HedgeAdvisor, Limited
from tailwatch_engine.portfolio.positions import Portfolio
from tailwatch_engine.risk.hedge import Lot, is_safe, worst_use
from tailwatch_engine.risk.hedge_policy import SAFE_MOVE_TO_HEDGE, SAFE_MOVE_TO_LIFT, Review, Why

_MOST_AS_SHARE_OF_GROSS = 2.0
# Fresh draws give a slightly different figure, so they may miss a target by this share.
_SAMPLING_SLACK = 0.03

WHY_LIFT: dict[Why, str] = {
    "calm": "the limits have not needed it during the wait, nor will they in the coming day",
    "uncovered": "the positions that it covered have gone",
    "adds_risk": "the hedge itself adds risk",
}


@dataclass(frozen=True)
class Draft:
    attempt: Attempt
    orders: Mapping[Leg, Awaited]
    drafter: "Drafter"
    is_worth_its_cost: bool


@dataclass(frozen=True)
class Drafter:
    """Its inputs are immutable, so any thread may use it."""

    report: Report
    name: str
    uses: Sequence[LimitUse]
    terms: OrderTerms
    life: Life
    seen: Seen  # of that report

    def hedge(self) -> Draft:
        """One trade for all of the portfolio's limits, so that two limits never make two hedges."""
        gross = self.life.bare_gross(self.seen.book, self.seen.prices)
        most = self.seen.hedging.max_order_usd or _MOST_AS_SHARE_OF_GROSS * (
            gross + self.life.dollars
        )
        choices = self._choices()
        lots = {key: each.lot_to_hedge(most, self.life.held) for key, each in choices.items()}
        if not lots:
            raise InputError("no hedging instrument can be traded at a fresh price")
        advisor = self._advisor(choices, lots)
        quantities = self.seen.hedging.policy.hedge(advisor.situation(gross))
        worst = max(self.uses, key=lambda use: use.use or 0)
        why = worst.summary
        draft = self._draft(HEDGE, why, choices, lots, advisor, quantities)
        if draft.is_worth_its_cost:
            return draft
        return self._draft(HEDGE, why, choices, lots, advisor, 0 * quantities)

    def review(self) -> tuple[Review, Draft | None]:
        """The policy's review of our hedge, and a proposal to lift it if that is called for."""
        choices, lots, held = self._choices(), {}, {}
        for (key, leg), size in self.life.held.items():
            if key in choices:
                lots[key], held[key] = choices[key].lot_to_lift(leg, size), size
        if not lots:
            raise InputError("the hedge's instruments cannot be traded at a fresh price")
        advisor = self._advisor(choices, lots)
        now = advisor.situation(self.life.bare_gross(self.seen.book, self.seen.prices))
        review = self.seen.hedging.policy.review(
            now, floats(list(held.values())), self.life.dollars, self.life.needs
        )
        if not review.quantities.any():
            return review, None
        why = WHY_LIFT[review.why]
        return review, self._draft(LIFT, why, choices, lots, advisor, review.quantities)

    def _choices(self) -> dict[str, Choice]:
        book, instruments = self.report.books[self.name], self.terms.instruments
        choices = {
            key: Choice(key, book, self.report, self.terms, self.seen.hedging)
            for key, instrument in instruments.items()
            if instrument.lot.step
        }
        account = self._portfolio(choices).margin
        return {
            key: each for key, each in choices.items() if not account or key in account.tradable
        }

    def _portfolio(self, choices: Mapping[str, Choice]) -> Portfolio:
        leverages = {key: choice.leverage for key, choice in choices.items()}
        return _ready_to_trade(self.report.portfolio(self.name), leverages)

    def _advisor(
        self, choices: Mapping[str, Choice], lots: Mapping[str, Lot], *, fresh_draws: bool = False
    ) -> HedgeAdvisor:
        config = self.report.config
        return HedgeAdvisor(
            replace(config, seed=config.seed + 1) if fresh_draws else config,
            self.report.markets,
            self._portfolio(choices),
            list(map(_limited, self.uses)),
            lots,
        )

    def _draft(
        self,
        kind: Kind,
        why: str,
        choices: Mapping[str, Choice],
        lots: Mapping[str, Lot],
        searched: HedgeAdvisor,
        quantities: Floats,
    ) -> Draft:
        book, hedging, now = self.seen.book, self.seen.hedging, self.seen.now
        version, source = (
            book.version(hedging.instruments),
            self.report.settings.source_of(self.name),
        )
        key, made_from = self.life.key_for(kind, self._digest(kind, source, version), book)
        traded = [(s, float(q)) for s, q in zip(lots, quantities, strict=True) if q]
        orders = [
            choices[s].order(
                lots[s], q, write_link(key, lots[s].legs[q > 0], place), lifts=kind == LIFT
            )
            for place, (s, q) in enumerate(traded)
        ]
        # Those that close go first, since the others may need the margin that they free.
        orders.sort(key=lambda order: book.leg_size(order.key, order.leg) * order.quantity >= 0)
        costs = [choices[order.key].cost(order.quantity) for order in orders]
        fresh = self._advisor(choices, lots, fresh_draws=True)
        afters = zip(self.uses, fresh.figures(quantities), strict=True)
        limits = [_hedged_limit(use, after, hedging.target) for use, after in afters]
        first, second = (
            worst_use(hedging.policy.bounds(each.limits), each.trade(quantities))
            for each in (searched, fresh)
        )
        data = ProposalData(
            portfolio=self.name,
            expires_at=format_time(now + hedging.expires_after),
            orders=orders,
            key=key,
            sufficient=bool(first <= 1.001 and second <= 1 + _SAMPLING_SLACK),
            limit=limits[int(np.argmax([use.use or 0 for use in self.uses]))],
            limits=limits,
            positions=[
                HeldPosition(h.contract.category, h.contract.symbol, h.size, h.entry_price)
                for h in book.holdings
                if h.size
            ],
            positions_version=version,
            why=why,
            cost=total_cost(costs),
            margin=_margin_change(searched, quantities),
            source=source,
            follows=self.life.last_filled(self.seen.market_time),
        )
        # A proposal with no orders is not posted, since the receiver would count its key as filled.
        posted = orders and (hedging.posts_lifts if kind == LIFT else hedging.posts)
        status: Status = "pending" if posted else "not_posted"
        proposal = Proposal(f"msg_{uuid.uuid4().hex}", format_time(now), data, status, kind)
        # A lift that is only shown holds up nothing, and waits for a trade of its very size.
        is_open, expires = bool(posted) or kind == HEDGE, float(int(now) + hedging.expires_after)
        attempt = Attempt(
            proposal, made_from, self.seen.settings, book.label, expires, is_open=is_open
        )
        awaited = {
            (order.key, order.leg): Awaited(
                key,
                kind == LIFT,
                order.quantity,
                choices[order.key].price,
                (cost.fees_usd + (cost.slippage_usd or 0.0)) / abs(order.quantity),
                closes=attempt.closes if is_open and self.seen.is_live else None,
                is_open=is_open,
            )
            for order, cost in zip(orders, costs, strict=True)
        }
        paid = sum(cost.fees_usd + (cost.slippage_usd or 0.0) for cost in costs)
        pays = data.sufficient or _dollars_saved(self.uses, fresh, quantities) >= paid
        return Draft(attempt, awaited, self, pays)

    def _digest(self, kind: Kind, source: str, version: str) -> str:
        """What a new key is made from. Replicas agree on an account's, however fast it trades.

        The hour is there so that a daemon that has lost its state soon leaves used keys behind.
        """
        if self.seen.book.source == "account":
            last = self.life.last_stated(self.seen.market_time)
            return digest([source, kind, last and last.proposal, int(self.seen.now // HOUR)])
        named = sorted(
            use.limit.model_dump_json(exclude_defaults=True, exclude=REMARKS) for use in self.uses
        )
        return digest([self.name, named, version, *[kind] * (kind == LIFT)])


def still_helps(
    report: Report, name: str, book: Book, uses: Sequence[LimitUse], proposal: Proposal
) -> bool:
    """Whether the orders are still safe for a book that has changed, and still help it."""
    data, prices = proposal.data, report.prices
    if unpriced := {Contract.of(key).underlying for key in data.quantities} - prices.keys():
        raise InputError(f"{min(unpriced)} has no price")
    if any(use.use is None for use in uses):
        raise InputError("a limit's figure is unknown")
    closing = (o for o in data.orders if o.reduce_only or (o.category, o.side) == ("spot", "Sell"))
    if any(book.leg_size(o.key, o.leg) / o.quantity > -1 + 1e-9 for o in closing):
        return False
    changes = changes_between(report.books[name].sizes, book.sizes, prices)
    since = [
        Holding(symbol=key, size=size).position(last_price=book.last_prices.get(key))
        for key, size in changes.items()
    ]
    ready = _ready_to_trade(report.portfolio(name), dict.fromkeys([*changes, *data.quantities]))
    lots = {
        o.key: Lot(
            Contract.of(o.key).unit_notional(prices),
            1,
            0,
            math.inf,
            math.inf,
            Contract.of(o.key).option,
            legs=(o.leg, o.leg),
        )
        for o in data.orders
    }
    portfolio = after_trades(report.markets, ready, since)
    advisor = HedgeAdvisor(
        report.config, report.markets, portfolio, list(map(_limited, uses)), lots
    )
    now, trade = advisor.situation(0.0), advisor.trade(floats(list(data.quantities.values())))
    before, after = (
        sum(max(limit.bound.use(each) - 1, 0) for limit in now.limits)
        for each in (0 * trade, trade)
    )
    if proposal.type == LIFT:
        return after <= before and is_safe(now.guards(SAFE_MOVE_TO_LIFT), trade)
    return after < before and is_safe(now.guards(SAFE_MOVE_TO_HEDGE), trade)


def _dollars_saved(uses: Sequence[LimitUse], advisor: HedgeAdvisor, quantities: Floats) -> float:
    """The most by which a broken limit's figure improves. A ratio has no price in dollars."""
    before, after = (advisor.figures(each) for each in (0 * quantities, quantities))
    return max(
        math.inf
        if use.limit.max_ratio
        else (new - old if use.limit.min_usd is not None else old - new)
        for use, old, new in zip(uses, before, after, strict=True)
        if (use.use or 0) >= min(max(each.use or 0 for each in uses), 1)
    )


def _ready_to_trade(portfolio: Portfolio, leverages: Mapping[str, float | None]) -> Portfolio:
    account = portfolio.margin
    for key, leverage in leverages.items():
        account = account and account.ready_to_trade(key, leverage)
    return replace(portfolio, margin=account)


def _limited(use: LimitUse) -> Limited:
    assert isinstance(use.measure, Hedgeable)  # the tracker passes on no other
    published = None if use.is_outdated else use.use or 0
    return Limited(partial(use.measure.hedge_limit, use.bound or 0), use.horizon, published)


def _hedged_limit(use: LimitUse, after: float, target: float) -> HedgedLimit:
    limit, dollars = use.limit, use.max_usd
    return HedgedLimit(
        limit.measure,
        format_duration(use.horizon) if use.horizon else None,
        limit.confidence,
        limit.scenario,
        dollars,
        dollars and dollars * (target if (use.use or 0) > 1 else 1),
        use.value or 0,
        after,
        limit.max_ratio,
        limit.min_usd,
    )


def _margin_change(advisor: HedgeAdvisor, quantities: Floats) -> MarginChange | None:
    before, after = (advisor.margin_after(each) for each in (0 * quantities, quantities))
    if not (before and after):
        return None
    return MarginChange(before.rate, after.rate, before.liquidation_move, after.liquidation_move)
