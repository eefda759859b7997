"""One portfolio's holdings at one moment, wherever they came from."""

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from tailwatch.books.margin.model import AccountState, AccountTerms, MarginModel
from tailwatch.books.units import Split
from tailwatch.core.account_data import CashLog, Executions
from tailwatch.core.contracts import USDT, Contract
from tailwatch.settings.books import Holding
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.margin.holdings import OPTION_TAKER_FEE, TAKER_FEE
from tailwatch_engine.portfolio.positions import Position


@dataclass(frozen=True)
class Book:
    source: str  # "settings", "file", "push", "account" or "members"
    holdings: tuple[Holding, ...] = ()
    equity: float | None = None
    maintenance_margin: float | None = None
    marks: Mapping[str, float] = field(default_factory=dict)  # the prices behind `equity`
    label: str = ""  # the owner's own name for this version
    missing: Missing | None = None  # why there is nothing to give figures for
    fault: str = ""  # why a newer version was not taken
    unsure: str = ""  # why these holdings may be wrong, though they are the latest known
    equity_statement: str = ""  # it changes whenever equity is stated anew
    # Its owner's latest prices, in dollars, for the holdings that no market prices.
    last_prices: Mapping[str, float] = field(default_factory=dict)
    usdt: float = 0.0  # an account's balance of the coin in which figures are given
    recent_splits: Mapping[str, Split] = field(default_factory=dict)
    # The contracts that Bybit is closing by force, and how: "liquidation" or "deleveraging".
    forced: Mapping[str, str] = field(default_factory=dict)
    account: AccountState | None = None
    executions: Mapping[str, Executions] = field(default_factory=dict)  # those that hedging wants
    cash_log: CashLog = field(default_factory=CashLog)
    terms: AccountTerms = field(default_factory=AccountTerms)
    usual_fee: float = TAKER_FEE  # where its `terms` give none
    margin: MarginModel | None = None  # None if it has no equity
    owners: tuple[str, ...] = ()  # of a firm's: the member with each holding

    def taker_fee(self, key: str) -> float:
        if Contract.of(key).category == "option":
            return self.terms.taker_fees.get("option", OPTION_TAKER_FEE)
        return self.terms.taker_fees.get(key, self.usual_fee)

    def with_usdt_held(self) -> "Book":
        """With its USDT as a holding like any other."""
        balance = Holding(symbol=USDT, size=self.usdt)
        prices = {**self.last_prices, USDT: 1.0}
        return replace(self, holdings=(*self.holdings, balance), last_prices=prices)

    @cached_property
    def keys(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(holding.key for holding in self.holdings if holding.size))

    @cached_property
    def contracts(self) -> tuple[Contract, ...]:
        return tuple(map(Contract.of, self.keys))

    @cached_property
    def underlyings(self) -> set[str]:
        """Of its options."""
        return {each.underlying for each in self.contracts if each.option}

    def derivatives(self, time: float) -> list[str]:
        """Its keys that are not spot, nor options that have expired by the exchange's `time`."""
        live = (each for each in self.contracts if not each.option or each.option.expiry > time)
        return [each.key for each in live if each.category != "spot"]

    @cached_property
    def positions(self) -> tuple[Position, ...]:
        found = (
            h.position(self.marks.get(h.key), self.last_prices.get(h.key)) for h in self.holdings
        )
        if self.owners:
            found = (replace(p, owner=owner) for p, owner in zip(found, self.owners, strict=True))
        return tuple(each for each in found if each.size or each.notional)

    @cached_property
    def factors(self) -> tuple[str, ...]:
        """Its keys, and the stablecoins that they are priced in."""
        return tuple(dict.fromkeys(f for position in self.positions for f in position.factors))

    @property
    def stated_free_margin(self) -> float | None:
        if self.equity is None or self.maintenance_margin is None:
            return None
        return self.equity - self.maintenance_margin

    @cached_property
    def sizes(self) -> dict[str, float]:
        """In Bybit's own quantities, with an instrument's longs and shorts netted."""
        sizes: dict[str, float] = {}
        for holding in self.holdings:
            if holding.size:
                key = holding.key
                sizes[key] = sizes.get(key, 0.0) + holding.size
        return sizes

    def leg_size(self, key: str, leg: int) -> float:
        """The long leg's (1) or the short one's (−1) in hedge mode, and otherwise (0) the net."""
        return sum(h.size for h in self.holdings if h.key == key and h.size * leg >= 0)

    def lacks_executions(self, key: str) -> bool:
        """Whether the position shows a trade whose execution may be still to come."""
        log, rows = self.executions.get(key), self.account.positions if self.account else ()
        if not (log and log.rows):
            return not log
        seq, time = log.rows[-1].seq, max(log.rows[-1].time, log.until)
        return any(row.key == key and row.seq > seq and row.time > time for row in rows)

    def equity_at(self, prices: Mapping[str, float]) -> float | None:
        """None if a position that may have gained or lost has no price."""
        marked = [position for position in self.positions if position.mark]
        if self.equity is None or any(position.symbol not in prices for position in marked):
            return None
        return self.equity + sum(position.gain(prices[position.symbol]) for position in marked)

    def version(self, traded: Collection[str]) -> str:
        """A digest that depends on the holdings alone, and so is the same on every replica.

        An account's coins drift with fees and funding, so only those that are `traded` count.
        """
        rows = sorted(
            (h.key, float(h.size), h.entry_price or 0.0)
            for h in self.holdings
            if h.size and (self.source != "account" or h.category != "spot" or h.key in traded)
        )
        return digest([self.label, rows])


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]
