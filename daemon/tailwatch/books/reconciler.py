"""What an account holds, decided from its private stream and REST together. It does no I/O."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from tailwatch.books.book import Book
from tailwatch.books.margin.model import AccountState
from tailwatch.books.mode import ModeWatch
from tailwatch.books.readings import HoldingReadings, Reading
from tailwatch.books.settlement import SettlementWatch
from tailwatch.core.account_data import AccountChange, CoinBalance, PositionRow, Statement, Wallet
from tailwatch.core.contracts import Contract
from tailwatch.core.symbols import instrument_key
from tailwatch.market.instruments import DOLLARS
from tailwatch.settings.books import AccountSettings, Holding

# One trade is pushed as a position and as a wallet, in either order. Bybit's times on the two are
# taken to be within this many milliseconds, and the second to arrive within this many seconds.
_ONE_TRADE_MS, _OTHER_PUSH_WITHIN = 50, 1.0
# Seconds. A liquidation is over in moments, and whoever is paged must still find it on the page.
_FORCED_SHOWN_FOR = 600.0
_MAIN_WALLET, _OTHER_WALLET = -1, -2


class _Slot(NamedTuple):
    """A position, or with the category "spot" a coin in one of the account's wallets."""

    category: str
    name: str
    part: int  # which leg in hedge mode, or which wallet

    @property
    def is_cash(self) -> bool:
        return self.category == "spot" and self.name in DOLLARS

    @property
    def is_unit(self) -> bool:
        """Whether it is the dollar in which every figure is given."""
        return self.is_cash and self.name != "USDC"

    @property
    def key(self) -> str:
        return instrument_key(self.symbol, self.category)

    @property
    def symbol(self) -> str:
        return f"{self.name}USDT" if self.category == "spot" else self.name


@dataclass(frozen=True)
class _Totals:
    """The unified wallet's, with the prices behind them where those are known."""

    wallet: Wallet
    id: str
    marks: dict[_Slot, float] = field(default_factory=dict)


class Reconciler:
    """The newest reading of each holding wins. `why_unsure` says when it cannot be relied on.

    Times are monotonic, except those in what Bybit sends.
    """

    def __init__(self, settings: AccountSettings, *, resumed: bool) -> None:
        """`resumed` says that the account was followed before, so that there has been a break."""
        self._max_lag, self._ignored = settings.max_lag, settings.ignore_coins
        self._holdings: dict[_Slot, HoldingReadings] = {}
        self._prices: dict[_Slot, float] = {}  # Bybit's latest for each holding
        self._statement: Statement | None = None
        self._first_asked = self._asked = -math.inf
        self._totals: _Totals | None = None
        self._anchor: Statement | None = None  # the latest that was of the newest holdings
        self._coins: dict[str, CoinBalance] = {}  # the unified wallet's, as last described
        self._state: AccountState | None = None
        self._unbroken_since = math.inf
        self._missed_pushes = resumed
        # Bybit's times of the latest push of each kind, and of the latest change that each brought.
        self._positions_at = self._wallet_at = self._filled_at = self._coins_moved_at = 0
        self._changed = -math.inf
        self.mode = ModeWatch()
        self._settlement = SettlementWatch(self._max_lag)
        self._forced: dict[_Slot, tuple[str, float]] = {}  # how, and when that was last said

    def stream_subscribed(self, now: float) -> None:
        self._unbroken_since = now

    def stream_broke(self) -> None:
        """A push may have been missed: the connection was lost, or a frame was unreadable."""
        self._unbroken_since, self._missed_pushes = math.inf, True

    def pushed(self, change: AccountChange, now: float) -> None:
        stated_at = self._statement.time if self._statement else 0
        readings = self._readings(change.positions, change.wallets, now, change.time)
        for slot, reading, mark in readings:
            self._prices |= {slot: mark} if mark else {}
            if self._holding(slot).pushed(reading, change.time, stated_at) and not slot.is_cash:
                self._changed = now
                if slot.category == "spot":
                    self._coins_moved_at = max(self._coins_moved_at, change.time)
                else:
                    self._filled_at = max(self._filled_at, min(reading.time, change.time) or 1)
        # An execution may come first, and then says that its position and wallet are to come.
        for row in (row for row in change.executions if row.quantity and row.time >= stated_at):
            self._changed, time = now, min(row.time, change.time)
            self._filled_at = max(self._filled_at, time)
            if Contract.of(row.key).category != "spot":
                self._coins_moved_at = max(self._coins_moved_at, time)
        if change.positions:
            self._positions_at = max(self._positions_at, change.time)
        for wallet in change.wallets:
            is_news = change.time > max(self._wallet_at, stated_at)
            if is_news and wallet.is_main and not _lacks_totals(wallet):
                self._totals = _Totals(wallet, f"push {now}")
            if wallet.is_main:
                self._describe(wallet, is_news=is_news)
            if wallet.is_main and change.time > self._wallet_at:  # a later statement may be lagging
                self.mode.look_at_wallet(wallet, now)
            self._wallet_at = max(self._wallet_at, change.time)
        self._review(now, change.time, is_statement=False)

    def stated(self, statement: Statement, asked: float) -> None:
        listed = dict.fromkeys(self._holdings, Reading(came=asked))
        marks: dict[_Slot, float] = {}
        for slot, reading, mark in self._readings(statement.positions, statement.wallets, asked):
            listed[slot] = reading
            marks |= {slot: mark} if mark else {}
        is_blank = not any(reading.size for reading in listed.values())
        for slot, reading in listed.items():
            if self._statement or slot in self._holdings:
                self._holding(slot).stated(
                    reading, statement.time, self._unbroken_since, is_blank=is_blank
                )
            else:
                self._holding(slot).begin_with(reading)
        # Take REST's totals only if they are for the newest holdings.
        is_newest = all(h.by_rest.has_size_of(h.newest) for h in self._holdings.values())
        if (is_newest and not why_incomplete(statement)) or not self._totals:
            self._totals = _Totals(statement.wallets[0], f"statement {asked}", marks)
            self._coins = {c.name: c for c in statement.wallets[0].coins}
            self._anchor = self._anchor if self._may_span_a_trade(asked) else statement
        self._anchor = self._anchor or statement  # even if a push has come before it, and is newer
        self._describe(statement.wallets[0], is_news=False)
        self.mode.look_at_wallet(statement.wallets[0], asked)
        if asked - self._changed >= _OTHER_PUSH_WITHIN:
            self._filled_at = self._coins_moved_at = 0
            # A push that was dated in the future must not make all later ones look old.
            self._positions_at = min(self._positions_at, statement.time)
            self._wallet_at = min(self._wallet_at, statement.time)
        # A closed holding is remembered for as long as a late reading of it may come.
        self._holdings = {
            slot: h
            for slot, h in self._holdings.items()
            if h.newest.size or h.disputed or asked - h.by_stream.came <= 2 * self._max_lag
        }
        self._prices = {s: p for s, p in (self._prices | marks).items() if s in self._holdings}
        if not self._statement:
            self._first_asked = asked
        self._statement, self._asked = statement, asked
        self._review(asked, statement.time, is_statement=True)

    @property
    def awaits_rest(self) -> bool:
        """Whether another statement soon may settle something."""
        return (
            self._asked == self._first_asked
            or self._half_pushed
            or bool(self._settlement.coin)
            or bool(self._statement and why_incomplete(self._statement))
            or any(not h.is_confirmed for slot, h in self._holdings.items() if _counts(slot, h))
        )

    @property
    def why_unsure(self) -> str:
        """Empty while the stream and REST agree, and both are up to date."""
        if not self._statement or self._asked == self._first_asked:
            return "the account has been read only once"
        if self._unbroken_since == math.inf:
            return "the private stream is down, so nothing shows whether REST is behind"
        for slot, h in self._holdings.items():
            if h.disputed and _counts(slot, h):
                known, stated = f"{h.by_stream.size:.10g} {slot.name}", f"{h.by_rest.size:.10g}"
                if h.by_stream.came == -math.inf:
                    return f"REST gave {known} and now gives {stated}, with no push to confirm it"
                return f"the stream gives {known}, and REST {stated}"
        if self._half_pushed:
            return "a change has come in the positions or the wallet, but not yet in both"
        if coin := self._settlement.coin:
            return f"profit in {coin} has been settled in the wallet or the positions, but not both"
        for slot, h in self._holdings.items():
            if h.newest.size and h.newest.row and h.newest.row.forced:
                return f"Bybit is closing {slot.name} by {h.newest.row.forced}"
        if self._asked < self._unbroken_since + self._max_lag * self._missed_pushes:
            return "REST may not yet show what the private stream missed before it connected"
        if self._asked < self.mode.changed + self._max_lag:
            return "the margin mode has changed, and the positions may still be from before that"
        if self._statement.is_legacy is None and self._holds("inverse"):
            return "Bybit has not said whether its inverse contracts have a wallet of their own"
        return why_incomplete(self._statement)

    def book(self) -> Book | None:
        """None before the first statement. Raises ValueError if a holding cannot be read."""
        if not (self._statement and self._totals):
            return None
        held = {s: h.newest for s, h in self._holdings.items() if h.newest.size and not s.is_unit}
        holdings = tuple(
            Holding.model_validate(
                {"symbol": slot.symbol, "category": slot.category}
                | {"size": reading.size, "entry_price": reading.entry_price}
            )
            for slot, reading in held.items()
        )
        totals = self._totals
        equity = totals.wallet.equity
        if equity is None:  # as under isolated margin
            equity = sum(coin.usd_value for coin in self._coins.values())
        # A legacy account's totals leave out its inverse side, which is margined apart.
        inverse_side = self._holds("inverse") or any(w.coins for w in self._statement.wallets[1:])
        if self._statement.is_legacy and inverse_side:
            equity = None
        # Half a trade would count a closed position's gain twice, or not at all.
        if not ((self._half_pushed or self._settlement.coin) and self._state):
            self._state = self._account_state()
        return Book(
            "account",
            holdings,
            equity,
            marks={slot.key: mark for slot, mark in totals.marks.items() if slot in held},
            last_prices={
                slot.key: price
                for slot, price in self._prices.items()
                if slot in held and slot.category != "option" and price > 0
            },
            usdt=sum(
                h.newest.size for s, h in self._holdings.items() if s.is_cash and s.name == "USDT"
            ),
            equity_statement=totals.id,
            unsure=self.why_unsure,
            forced={slot.key: how for slot, (how, _) in self._forced.items()},
            account=self._state,
        )

    @property
    def _rows(self) -> dict[_Slot, PositionRow]:
        newest = ((slot, holding.newest) for slot, holding in self._holdings.items())
        return {slot: each.row for slot, each in newest if each.size and each.row}

    @property
    def _balances(self) -> dict[str, float]:
        return {s.name: h.newest.size for s, h in self._holdings.items() if s.part == _MAIN_WALLET}

    def _describe(self, wallet: Wallet, *, is_news: bool) -> None:
        """An older wallet still describes a coin whose newest balance only it gives."""
        balances = self._balances
        for coin in wallet.coins:
            known = self._coins.get(coin.name)
            if is_news or not known or known.held != balances.get(coin.name) == coin.held:
                self._coins[coin.name] = coin

    def _review(self, now: float, time: int, *, is_statement: bool) -> None:
        """Look for a new mode, positions that Bybit is closing, and half of a settlement."""
        if self.mode.look_at_positions(self._rows.values(), now):
            self._changed, self._filled_at = now, max(self._filled_at, time)
        for slot, holding in self._holdings.items():
            if (row := holding.newest.row) and row.forced:
                self._forced[slot] = row.forced, now if row.size else holding.newest.came
        self._forced = {s: f for s, f in self._forced.items() if now - f[1] <= _FORCED_SHOWN_FOR}
        marked = ((row, self._prices.get(slot)) for slot, row in self._rows.items())
        self._settlement.look(marked, self._balances, self._coins, now, is_statement=is_statement)

    def _account_state(self) -> AccountState:
        assert self._anchor
        assert self._totals
        balances = self._balances
        return AccountState(
            tuple(self._rows.values()),
            tuple(
                replace(coin, held=balances.get(name, coin.held))
                for name, coin in self._coins.items()
            ),
            self._anchor,
            None if self._totals.wallet is self._anchor.wallets[0] else self._totals.wallet,
        )

    def _may_span_a_trade(self, asked: float) -> bool:
        """A statement is several replies, so one that is first to show a change may show half."""
        is_new = (h.disputed and h.by_rest.came == asked for h in self._holdings.values())
        return self._half_pushed or any(is_new)

    @property
    def _half_pushed(self) -> bool:
        return (
            self._filled_at > self._wallet_at
            or self._coins_moved_at > self._positions_at + _ONE_TRADE_MS
        )

    def _holds(self, category: str) -> bool:
        return any(s.category == category and h.newest.size for s, h in self._holdings.items())

    def _holding(self, slot: _Slot) -> HoldingReadings:
        if slot not in self._holdings:
            self._holdings[slot] = HoldingReadings(self._max_lag)
        return self._holdings[slot]

    def _readings(
        self, rows: Sequence[PositionRow], wallets: Sequence[Wallet], came: float, made: int = 0
    ) -> Iterator[tuple[_Slot, Reading, float | None]]:
        """Each with its mark price. `made` is a push's time, which dates its balances."""
        for row in rows:
            if not row.is_placeholder:
                entry = row.basis if row.average_price else None
                reading = Reading(row.size, entry, row.seq, row.time or made, came, row)
                yield _Slot(row.category, row.symbol, row.leg), reading, row.mark
        for wallet in wallets:
            for coin in wallet.coins:
                if coin.name not in self._ignored:
                    slot = _Slot(
                        "spot", coin.name, _MAIN_WALLET if wallet.is_main else _OTHER_WALLET
                    )
                    yield slot, Reading(coin.held, time=made, came=came), coin.price


def _counts(slot: _Slot, holding: HoldingReadings) -> bool:
    """Cash moves with every fee, so it matters only when REST lists none, as in a placeholder."""
    return not (slot.is_cash and holding.by_rest.size)


def _lacks_totals(wallet: Wallet) -> bool:
    worth = sum(coin.usd_value for coin in wallet.coins)
    return wallet.equity == 0 and worth > 1


def why_incomplete(statement: Statement) -> str:
    """A statement is several replies. One that is late, or a placeholder, may not fit the rest."""
    wallet = statement.wallets[0]
    has_contracts = any(row.size for row in statement.positions)
    if wallet.unrealised and not has_contracts:
        return "the wallet has unrealised profit or loss, and REST lists no position"
    if _lacks_totals(wallet) or (has_contracts and not any(w.coins for w in statement.wallets)):
        return "REST's wallet is empty, though the account is not"
    for row in (row for row in statement.positions if row.contradicts_itself):
        return f"the size and prices of {row.symbol} do not give the profit that Bybit states"
    return ""
