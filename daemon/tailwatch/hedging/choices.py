"""What a proposal may trade, what that costs, and how it is written as one of Bybit's orders."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from functools import cached_property
from typing import Literal

from msgspec import structs

from tailwatch.books.book import Book
from tailwatch.core.account_data import PositionRow
from tailwatch.core.contracts import Contract, LotRules
from tailwatch.hedging.terms import OrderTerms
from tailwatch.report.proposals import POSITION_INDEX, Order, OrderCost
from tailwatch.report.report import Report
from tailwatch.settings.sections import HedgingSettings
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.margin.closing import OrderBook
from tailwatch_engine.risk.hedge import Lot

_REDUCIBLE_BY_EACH_RANK = 4
_OPTION_SLIPPAGE = 0.2  # of the mark, since an option's spread is often a tenth of it
_UNKNOWN_SLIPPAGE = 0.25  # of `max_slippage`, so that a known order book is preferred
_NARROWEST_SPOT_BAND = 0.005  # that of BTC, ETH and SOL, which stands in for an unknown one
_ABSURD_BAND = 0.1  # a band that misses the price by this share is not believed

SALE, PURCHASE = -1, 1


def reducible(report: Report, name: str) -> list[str]:
    """The positions that add most to the tail, and the largest, which need most margin."""
    book, prices = report.books[name], report.prices
    dollars = {
        p.symbol: abs(book.sizes[p.symbol]) * Contract.of(p.symbol).unit_notional(prices)
        for p in book.positions
        if p.factors[0] in prices
        and p.symbol not in report.proxied[name]
        and not Contract.of(p.symbol).is_stablecoin
    }
    risks = (risk for _, risk in report.risks() if risk.portfolio == name and risk.measures)
    parts = next((risk.measures[-1].contributions for risk in risks), {})
    riskiest = sorted(dollars, key=lambda key: -parts.get(key, 0.0))
    largest = sorted(dollars, key=lambda key: -dollars[key])
    chosen = (*riskiest[:_REDUCIBLE_BY_EACH_RANK], *largest[:_REDUCIBLE_BY_EACH_RANK])
    return list(dict.fromkeys(chosen))


@dataclass(frozen=True)
class Choice:
    """One instrument, for one book."""

    key: str
    book: Book
    report: Report
    terms: OrderTerms
    hedging: HedgingSettings

    @cached_property
    def price(self) -> float:
        prices = self.report.option_values if self._contract.option else self.report.prices
        return prices[self.key]

    @property
    def leverage(self) -> float | None:
        return next((row.leverage for row in self._rows if row.leverage is not None), None)

    def lot_to_hedge(self, most_usd: float, own: Mapping[tuple[str, int], float]) -> Lot:
        """`own` is our hedge, by instrument and leg. A hedge mode leg is closed or opened."""
        legs, mosts = [], []
        for side in (SALE, PURCHASE):
            leg = -side * self._has_two_legs
            held = self.book.leg_size(self.key, leg) if self.hedging.reduce else 0.0
            closable = max(-side * held, -side * own.get((self.key, leg), 0.0), 0.0)
            opens = self.key in self.hedging.instruments and not (leg and closable)
            legs.append(-leg if opens else leg)
            mosts.append(self._most_to_open(side, legs[-1]) if opens else closable)
        return self._lot(most_usd, mosts, (legs[0], legs[1]))

    def lot_to_lift(self, leg: int, held: float) -> Lot:
        mosts = [max(held, 0.0), max(-held, 0.0)]
        lot = self._lot(self.hedging.max_order_usd or math.inf, mosts, (leg, leg))
        # Bybit's minimum order value does not apply to an order that only closes a contract.
        return lot if self._contract.category == "spot" else replace(lot, least=self._rules.least)

    def cost(self, quantity: float) -> OrderCost:
        trading, dollars = self.terms.trading, abs(quantity) * self._unit
        swept = trading.trade_cost(self.book, self.key, quantity)
        funding = trading.funding({self.key: quantity})
        per_day = None if isinstance(funding, Missing) else funding
        if isinstance(swept, Missing):
            return OrderCost(None, self.book.taker_fee(self.key) * dollars, None, per_day)
        beyond = sum(swept.beyond_book.values(), 0.0)
        return OrderCost(swept.total, swept.fees, swept.slippage, per_day, beyond)

    def order(self, lot: Lot, quantity: float, link: str, *, lifts: bool) -> Order:
        """Immediate or cancel, so that nothing rests in the book once the proposal has expired."""
        step = self._rules.step
        side: Literal["Buy", "Sell"] = "Buy" if quantity > 0 else "Sell"
        qty, leg = f"{round(abs(quantity) / lot.step) * step:f}", lot.legs[quantity > 0]
        order = Order(self._contract.category, self._contract.symbol, side, qty, order_link_id=link)
        if price := self._limit_price(PURCHASE if quantity > 0 else SALE):
            order = structs.replace(order, order_type="Limit", price=price, time_in_force="IOC")
        else:
            order = structs.replace(order, order_type="Market")
        if self._contract.category == "spot":
            return structs.replace(order, market_unit="baseCoin")
        only_reduces = self.book.leg_size(self.key, leg) / quantity <= -1 + 1e-9
        return structs.replace(
            order,
            position_idx=None if self._contract.category == "option" else POSITION_INDEX[leg],
            reduce_only=lifts
            or (only_reduces and bool(leg or self.hedging.reduce or self._may_only_shrink)),
        )

    def _lot(self, most_usd: float, mosts: Sequence[float], legs: tuple[int, int]) -> Lot:
        rules = self._rules
        sold, bought = (
            min(most, most_usd / self._unit, rules.most, self._depth(side), self._unlocked(side))
            for side, most in zip((SALE, PURCHASE), mosts, strict=True)
        )
        return Lot(
            self._unit,
            float(rules.step),
            max(rules.least, rules.least_value / self._unit / (1 - self._slippage)),
            sold,
            bought,
            self._contract.option,
            cost=self._cost_to_compare,
            funding=(self.cost(1.0).funding_usd_per_day or 0.0) / self._unit,
            legs=legs,
        )

    def _cost_to_compare(self, quantity: float) -> float:
        """What the order book does not show is assumed to be expensive."""
        if not quantity:
            return 0.0
        cost = self.cost(quantity)
        if cost.total_usd is not None:
            return cost.total_usd + cost.beyond_book_usd * self._slippage
        value = abs(quantity) * self._contract.unit_value(self.price)
        return cost.fees_usd + value * _UNKNOWN_SLIPPAGE * self._slippage

    def _most_to_open(self, side: int, leg: int) -> float:
        """Spot is not sold short. A contract stays within the tiers that allow its leverage."""
        held, contract = side * self.book.leg_size(self.key, leg), self._contract
        if self._may_only_shrink or (contract.category, side) == ("spot", SALE):
            return max(-held, 0.0)
        if not (self.leverage and (tiers := self.terms.tiers.get(self.key))):
            return math.inf
        unit = contract.unit_value(self.price) / contract.settlement_price(self.price)
        # Bybit values it at the order's price, or at a mark that may have moved as far.
        return max(tiers.most_value(self.leverage) / unit * (1 - self._slippage) - held, 0.0)

    def _unlocked(self, side: int) -> float:
        """A spot order borrows nothing, and cannot use what the account's open orders hold."""
        contract = self._contract
        if contract.category != "spot" or not self.book.account:
            return math.inf
        pays_in = contract.wallet_coin if side == SALE else contract.settlement_coin
        free = sum(c.held - c.locked for c in self.book.account.coins if c.name == pays_in)
        return max(free, 0.0) / (1 if side == SALE else self._furthest_price(side))

    def _depth(self, side: int) -> float:
        depth = self.terms.trading.order_books.get(self.key)
        reach = side * (self._furthest_price(side) / self.price - 1)
        return depth.depth(side, reach) if isinstance(depth, OrderBook) else math.inf

    def _furthest_price(self, side: int) -> float:
        """Within `max_slippage` and Bybit's band, and short of the price of liquidation.

        The band moves with the market. Bybit reprices a contract's order that it leaves behind, but
        refuses a spot order, which therefore goes only half way to the band's edge.
        """
        price, is_spot = self.price, self._contract.category == "spot"
        reaches = [self._slippage, _NARROWEST_SPOT_BAND / 2] if is_spot else [self._slippage]
        if band := self.terms.bands.get(self.key):
            room = side * (band[side == PURCHASE] / price - 1)
            if room > -_ABSURD_BAND:
                reaches = [self._slippage, min(room, room / 2) if is_spot else room]
        for row in (row for row in self._rows if row.size and row.liquidation_price):
            room = side * ((row.liquidation_price or 0.0) - price)
            reaches += [(room - float(self._rules.tick)) / price] * (room > 0)
        return price * (1 + side * min(reaches))

    def _limit_price(self, side: int) -> str | None:
        """None if Bybit has given no tick."""
        if not (tick := self._rules.tick):
            return None
        # An option's tick may be wider than its slippage, and it has no band to stay within.
        rounds_up = (side == PURCHASE) == bool(self._contract.option)
        ticks = Decimal(f"{self._furthest_price(side):.12g}") / tick
        whole = ticks.to_integral_value(ROUND_CEILING if rounds_up else ROUND_FLOOR)
        return f"{max(whole, Decimal(1)) * tick:f}"

    @cached_property
    def _rows(self) -> Sequence[PositionRow]:
        """The account's for this contract: as just read, or else as they are held."""
        held = self.book.account.positions if self.book.account else ()
        same = [row for row in held if (row.symbol, row.category) == Contract.of(self.key).labels]
        return self.terms.rows.get(self.key) or same

    @property
    def _may_only_shrink(self) -> bool:
        return any(row.may_only_shrink for row in self._rows)

    @property
    def _has_two_legs(self) -> bool:
        """A contract with no row is assumed to have the same position mode as its like."""
        held = self.book.account.positions if self.book.account else ()
        rows = self._rows or [row for row in held if Contract.of(row.key).has_hedge_mode]
        is_set = any(row.leg for row in rows) if rows else self.hedging.position_mode == "hedge"
        return is_set and (bool(self._rows) or self._contract.has_hedge_mode)

    @property
    def _slippage(self) -> float:
        return _OPTION_SLIPPAGE if self._contract.option else self.hedging.max_slippage

    @cached_property
    def _unit(self) -> float:
        return self._contract.unit_notional(self.report.prices)

    @property
    def _rules(self) -> LotRules:
        return self.terms.instruments[self.key].lot

    @property
    def _contract(self) -> Contract:
        return Contract.of(self.key)


def total_cost(costs: Sequence[OrderCost]) -> OrderCost:
    def total(parts: Sequence[float | None]) -> float | None:
        return None if None in parts else sum(filter(None, parts), 0.0)

    return OrderCost(
        total([cost.total_usd for cost in costs]),
        sum((cost.fees_usd for cost in costs), 0.0),
        total([cost.slippage_usd for cost in costs]),
        total([cost.funding_usd_per_day for cost in costs]),
        sum((cost.beyond_book_usd for cost in costs), 0.0),
    )
