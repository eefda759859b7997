"""Whether trades may be made: each limit before and after them, and the most of them that may.

A trade is allowed if each limit is then kept, or is no more broken than before. The same goes for
initial margin. The limits are those of the portfolio, and of every firm that it is in.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from tailwatch.books.book import Book
from tailwatch.books.margin.builder import HoldingBuilder
from tailwatch.core.contracts import Contract
from tailwatch.core.suggest import did_you_mean
from tailwatch.core.wording import dollars
from tailwatch.market.margin_tiers import Tiers
from tailwatch.report.limits import LimitUse, limit_uses, why_unknown
from tailwatch.report.report import Report
from tailwatch.settings.books import Holding
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.numeric import floats
from tailwatch_engine.core.times import format_time
from tailwatch_engine.margin.accounts import MarginAccount
from tailwatch_engine.margin.closing import OrderBook
from tailwatch_engine.monitor.advice import after_trades, supposed_snapshot
from tailwatch_engine.portfolio.positions import Portfolio, Position

_ROUNDING = 1e-6  # of a limit's use, since the draws are in single precision
_HALVINGS = 8


@dataclass(frozen=True)
class LimitChange:
    """`before` and `after` are its use, and over 1 it is broken. Null is unknown."""

    portfolio: str
    measure: str
    description: str
    before: float | None
    after: float | None
    allowed: bool | None


@dataclass(frozen=True)
class Verdict:
    """`allowed` is null if it is unknown. Unless it is true, `reason` says why.

    `max_share` is the largest share of the trades that is allowed, from 0 to 1. A coin in `proxied`
    has no model yet, so a cautious proxy stood in for it.
    """

    allowed: bool | None
    reason: str | None
    max_share: float | None
    limits: list[LimitChange]
    proxied: list[str]


@dataclass(frozen=True)
class TradeCheck:
    """`depths` has the order book of each instrument that is traded."""

    report: Report
    name: str
    trades: Sequence[Holding]
    depths: Mapping[str, OrderBook | Missing]
    _costs: dict[float, tuple[float, float] | Missing] = field(default_factory=dict)  # by share

    def verdict(self) -> Verdict:
        """Raises `InputError` for a trade that cannot be made at all."""
        for each in (each.contract for each in self.trades):
            if each.option and each.option.expiry <= self.report.snapshot.time:
                raise InputError(f"{each.symbol} expired at {format_time(each.option.expiry)}")
        limits, allowed, reason = self._judge(1.0)
        share = {True: 1.0, False: 0.0, None: None}[allowed]
        for step in range(1, _HALVINGS + 1) if allowed is False else ():
            assert share is not None
            share += 0.5**step * bool(self._judge(share + 0.5**step)[1])
        return Verdict(allowed, reason, share, limits, sorted(self._proxy_prices))

    def cost(self, share: float = 1.0) -> tuple[float, float] | Missing:
        """Slippage and fees, in dollars, of market orders for this share of the trades.

        An `entry_price` counts where it is worse than the order book's. A better one is a hope.
        """
        if share not in self._costs:
            self._costs[share] = self._cost(share) if share else (0.0, 0.0)
        return self._costs[share]

    def _cost(self, share: float) -> tuple[float, float] | Missing:
        terms, book = replace(self.report.trading, order_books=self.depths), self._book
        slippage = fees = 0.0
        for key, size in self._sizes.items():
            if isinstance(each := terms.trade_cost(book, key, share * size), Missing):
                return each
            if each.beyond_book:
                return Missing(Cause.UNPRICED, f"the order book of {key} is too thin for the trade")
            slippage += max(each.slippage, share * self._stated_slippage(key))
            fees += each.fees
        return slippage, fees

    def after(self, share: float = 1.0) -> Portfolio:
        """Its margin has paid the fees, and the slippage if that is known."""
        portfolio = replace(self.report.portfolio(self.name), margin=self._account)
        after = after_trades(self.report.markets, portfolio, self._positions(share))
        if after.margin and not isinstance(cost := self.cost(share), Missing):
            return replace(after, margin=after.margin.credited("USDT", -cost[0]))
        return after

    def available(self, account: MarginAccount | None) -> float | None:
        """The margin balance less initial margin."""
        marks = {**self._proxy_prices, **self.report.marks}
        for each in account.options if account else ():
            marks.setdefault(each.symbol, self._mid(each.symbol) or 0.0)
        if not (account and all(marks.get(symbol) for symbol in account.symbols)):
            return None
        return float(account.available({s: floats([marks[s]]) for s in account.symbols})[0])

    def _judge(self, share: float) -> tuple[list[LimitChange], bool | None, str | None]:
        """A limit that is surely broken refuses the trade, even if another is unknown."""
        portfolio = self.after(share)
        supposed = self._supposed(portfolio, share)
        afters = list(limit_uses(supposed, self._limited))
        befores = self._befores if any(map(_needs_its_like, afters)) else self._published
        limits = [_change(old, new) for old, new in zip(befores, afters, strict=True)]
        refusals = [
            new.summary for new, x in zip(afters, limits, strict=True) if x.allowed is False
        ]
        unknowns = [
            f"{new.portfolio}: {new.name} is unknown: "
            + (why_unknown(supposed, new) or why_unknown(self.report, old))
            for old, new, each in zip(befores, afters, limits, strict=True)
            if each.allowed is None
        ]
        if self._book.margin:
            was, left = self.available(self._account), self.available(portfolio.margin)
            if was is None or left is None:
                unknowns.append(f"the initial margin of {self.name} is unknown")
            elif left < min(was, 0.0):
                refusals.append(f"{self.name} lacks {dollars(-left, 0)} of initial margin")
        is_costly = self._book.margin or any(use.limit.needs_equity for use in afters)
        if is_costly and isinstance(cost := self.cost(share), Missing):
            unknowns.append(f"its cost is unknown: {cost.detail}")
        if doubts := self._doubts:
            return limits, None, doubts[0]
        if refusals:
            return limits, False, f"after it, {refusals[0]}"
        return limits, None if unknowns else True, next(iter(unknowns), None)

    def _supposed(self, after: Portfolio, share: float) -> Report:
        """A report of only what the limits need, as if that share had been traded."""
        report, uses, cost = self.report, self._published, self.cost(share)
        added = [replace(each, owner=self.name) for each in self._positions(share)]
        firms = (report.portfolio(name).plus(added) for name in self._limited if name != self.name)
        shortest = min(report.config.horizons, key=lambda h: not report.markets[h].distribution)
        horizons = {use.horizon for use in uses if use.horizon} or {shortest}
        scenarios = {use.limit.scenario for use in uses}
        config = replace(
            report.config,
            portfolios=(after, *firms),
            horizons=tuple(sorted(horizons)),
            scenarios=tuple(s for s in report.config.scenarios if s.name in scenarios),
            crashes=report.config.crashes if any(u.measure.is_on_crashes for u in uses) else (),
        )
        markets = {h: market for h, market in report.markets.items() if h in horizons}
        is_slow = any(use.measure.is_slow for use in uses)
        within = (each for name in self._limited for each in report.settings.books_within(name))
        books = {name: report.books[name] for name in (self.name, *self._limited, *within)}
        if self._book.equity is not None and not isinstance(cost, Missing):
            books[self.name] = replace(self._book, equity=self._book.equity - sum(cost))
        snapshot = supposed_snapshot(config, markets, is_slow=is_slow, is_brief=True)
        return replace(report, config=config, snapshot=snapshot, books=books)

    @cached_property
    def _limited(self) -> list[str]:
        settings = self.report.settings
        firms = (n for n, each in settings.served.items() if each.members and each.limits)
        return [self.name, *(n for n in firms if self.name in settings.books_within(n))]

    @cached_property
    def _published(self) -> list[LimitUse]:
        return list(limit_uses(self.report, self._limited))

    @cached_property
    def _befores(self) -> list[LimitUse]:
        """Of this very moment, where a published slow figure is a second or two old."""
        return list(limit_uses(self._supposed(self.after(0.0), 0.0), self._limited))

    @cached_property
    def _doubts(self) -> list[str]:
        books, margins = self.report.books, self.report.margins
        found = (
            (n, books[n].missing or books[n].unsure or margins[n].doubt) for n in self._limited
        )
        quotes = next(iter(self.report.markets.values())).options.quotes
        options = (x.contract for x in self.trades if x.contract.option and x.key not in quotes)
        return [
            *(f"Bybit quotes no {each.symbol}, so check its name" for each in options),
            *(f"the positions of {name} are not sure: {why}" for name, why in found if why),
        ]

    @cached_property
    def _account(self) -> MarginAccount | None:
        """With stand-in terms for a contract that is not modelled."""
        account = self.report.portfolio(self.name).margin
        if not account:
            return None
        builder, known = HoldingBuilder(self._book, Tiers(), {}), account.tradable
        new = (
            replace(builder.contract(key, 0.0, price, None), has_tiers=True)
            for key, price in self._proxy_prices.items()
            if key not in known and Contract.of(key).is_future
        )
        return replace(account, contracts=(*account.contracts, *new))

    @cached_property
    def _proxy_prices(self) -> dict[str, float]:
        """Raises `InputError` for a symbol that has neither a model nor a price."""
        found, modelled = {}, self.report.config.symbols
        for key in (each.contract.underlying for each in self.trades):
            if key not in modelled:
                if not (price := self._mid(key)):
                    hint = did_you_mean(key, modelled) or ", and Bybit gives no price for it"
                    raise InputError(f"{key} is not modelled{hint}")
                found[key] = price
        return found

    def _stated_slippage(self, key: str) -> float:
        mid, priced = self._mid(key), (x for x in self.trades if x.key == key and x.entry_price)
        gains = (x.size * x.contract.unit_gain(x.entry_price or 0, mid) for x in priced if mid)
        return -sum(gains)

    def _mid(self, key: str) -> float | None:
        depth = self.depths.get(key)
        return depth.mid if isinstance(depth, OrderBook) else None

    def _positions(self, share: float) -> list[Position]:
        prices = self._proxy_prices
        return [
            each.contract.position(share * each.size, each.entry_price, None, prices.get(each.key))
            for each in self.trades
        ]

    @cached_property
    def _sizes(self) -> dict[str, float]:
        return {key: n for key, n in Book("push", tuple(self.trades)).sizes.items() if n}

    @property
    def _book(self) -> Book:
        return self.report.books[self.name]


def _needs_its_like(after: LimitUse) -> bool:
    """Whether it is a slow figure that only a comparison with the present can allow."""
    return after.measure.is_slow and (after.use or 0) > 1


def _change(before: LimitUse, after: LimitUse) -> LimitChange:
    allowed: bool | None = None
    if after.use is not None and after.use <= 1:
        allowed = True
    elif after.use is not None and before.use is not None:
        allowed = after.use <= before.use + _ROUNDING
    return LimitChange(
        after.portfolio, after.limit.measure, before.description, before.use, after.use, allowed
    )
