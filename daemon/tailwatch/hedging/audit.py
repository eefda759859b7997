"""Holding one position against Bybit's executions, which may come late or never. It does no I/O.

Executions are entered only once they add up to the position, and then in the order of their times.
So the order in which they arrive does not matter. Until then the position's own changes stand in.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Self

from msgspec import Struct
from msgspec.structs import replace

from tailwatch.books.units import Split
from tailwatch.core.account_data import Execution, Executions
from tailwatch.core.contracts import Contract
from tailwatch.hedging.fills import Trade, own_executions, read_link
from tailwatch.hedging.ledger import Ledger

_DRIFT = 0.02  # of a hedge; a wallet's coins also move with fees, interest and settlements


class Sight(Struct, frozen=True):
    """One position, from a book that is sure."""

    position: float
    time: float  # the market's
    price: float | None
    daily_funding: float | None  # that one unit held long pays
    split: Split | None
    source: str  # as in `Book`
    executions: Executions | None  # None until they have been read
    lacks_executions: bool
    wait: int
    ids_are_sent: bool


class Audit(Struct, frozen=True):
    """Times are the market's. `cursor` is in milliseconds, as executions' are."""

    ledger: Ledger  # up to the latest position
    entered: Ledger | None = None  # up to `cursor`; None while there is nothing to follow
    cursor: int = 0
    at_cursor: tuple[str, ...] | None = ()  # the executions entered then; None if it is inexact
    unexplained_since: float | None = None
    is_resumed: bool = False  # the daemon was away, and executions have not yet said what it missed
    has_strayed: bool = False  # the position moved meanwhile, and not by an awaited order
    is_in_doubt: bool = False  # nothing may be lifted until executions explain the position
    lost: float = 0.0  # when a hedge was given up, since they never did

    @property
    def is_followed(self) -> bool:
        return bool(self.ledger.whole or self.ledger.awaited or self.entered)

    def changed(self, change: Callable[[Ledger], Ledger]) -> Self:
        entered = self.entered and change(self.entered)
        return replace(self, ledger=change(self.ledger), entered=entered)

    def seeing(self, now: Sight) -> Self:
        before, log = self.ledger, now.executions
        if log and not self.entered and (rows := self._from_our_first(log)):
            if now.lacks_executions:
                return replace(self, unexplained_since=now.time, is_in_doubt=bool(before.whole))
            # With no record of the position, work back to it from the present one.
            start = round(now.position - sum(row.quantity for row in rows), 9)
            return self._enter(_replayed(replace(before, position=start), rows, now), now)
        if not self.is_followed:
            return self._enter(before, replace(now, executions=None))
        if now.split and now.position and now.split.explains_size(before.position, now.position):
            return self._enter(before.split(now.split, now.position), now)
        ledger = _caught_up(before, now)
        strayed = self.has_strayed or self._moved_while_away(ledger, now)
        if now.source != "account" or (log and not self.entered):
            # Where ids are sent, a fill that no execution states was a trade of the desk's.
            order = ledger.awaited
            if now.ids_are_sent and order and not (order.is_stated or order.is_lift):
                strayed = strayed or bool(order.filled)
            return self._give_up(ledger, now) if strayed else self._enter(ledger, now)
        return replace(self, has_strayed=strayed)._against_executions(ledger, now)

    def _moved_while_away(self, ledger: Ledger, now: Sight) -> bool:
        """A pushed book cannot: its owner pushes to the daemon itself."""
        if not self.is_resumed or self.unexplained_since or now.source == "push":
            return False
        ours = sum(f.traded for f in ledger.fills) - sum(f.traded for f in self.ledger.fills)
        return not math.isclose(now.position - self.ledger.position, ours, rel_tol=_DRIFT)

    def _against_executions(self, ledger: Ledger, now: Sight) -> Self:
        """`ledger` has the latest position, by inference."""
        log, since = now.executions, self.unexplained_since or now.time
        rows = self._pending(log) if log else []
        is_overdue = bool(log and log.until > 1000 * since)
        if log and self.entered:
            if log.since > self.cursor:  # the earliest cannot be had, so only the rest are believed
                lost = self._give_up(self.ledger, replace(now, executions=None))
                return lost.seeing(now)
            if (first := self._first_that_adds_up(rows, now, is_overdue=is_overdue)) is not None:
                return self._enter(_replayed(self.entered, rows[first:], now), now)
        # An exchange that states no executions at all leaves inference as the only way.
        missed = self.has_strayed or (self.is_resumed and bool(rows or not log))
        must_add_up = now.ids_are_sent or missed or any(read_link(row.link) for row in rows)
        if is_overdue:
            return self._give_up(ledger, now) if must_add_up else self._enter(ledger, now)
        in_doubt = must_add_up and bool(ledger.whole)
        return replace(
            self, ledger=ledger, unexplained_since=since, is_resumed=missed, is_in_doubt=in_doubt
        )

    def _pending(self, log: Executions) -> list[Execution]:
        return [row for row in log.after(self.cursor, self.at_cursor or ()) if self._is_here(row)]

    def _from_our_first(self, log: Executions) -> list[Execution]:
        if not any(row.time >= self.cursor for row, _ in own_executions(log)):
            return []
        return list(itertools.dropwhile(lambda row: not read_link(row.link), self._pending(log)))

    def _first_that_adds_up(
        self, rows: Sequence[Execution], now: Sight, *, is_overdue: bool
    ) -> int | None:
        """The first of the executions that explain the position, or None if they do not."""
        assert self.entered
        sums = [0.0, *itertools.accumulate(row.quantity for row in rows)]
        left = now.position - self.entered.position - sums[-1]
        slack = 1e-9 * (1 + abs(now.position))
        if Contract.of(self.ledger.key).category == "spot":  # a transfer has no execution
            slack += (
                math.inf if is_overdue else _DRIFT * max(abs(self.entered.whole), abs(sums[-1]))
            )
        starts = range(len(sums) if self.at_cursor is None else 1)
        return next((start for start in starts if abs(left + sums[start]) <= slack), None)

    def _is_here(self, row: Execution) -> bool:
        """An execution names no leg. In hedge mode it opens its side's, or closes the other."""
        leg = self.ledger.leg
        if link := read_link(row.link):
            return link.leg == leg
        return not (leg and row.quantity) or (row.quantity * leg > 0) != row.closes

    def _enter(self, ledger: Ledger, now: Sight) -> Self:
        """Take this ledger as right, up to the latest execution."""
        is_followed, log = ledger.whole or ledger.awaited, now.executions
        cursor, at_cursor = log.end if log else (self.cursor, self.at_cursor)
        entered = ledger if is_followed and log else None
        lost = self.lost if now.position else 0.0
        return type(self)(ledger, entered, cursor, at_cursor, lost=lost)

    def _give_up(self, ledger: Ledger, now: Sight) -> Self:
        """Whatever is held becomes the desk's, so that it is never lifted."""
        ended = ledger.closed(ledger.whole, Trade(0.0, now.time, now.price), 0.0, "unexplained")
        return replace(self, lost=now.time if ledger.whole else self.lost)._enter(ended, now)


def _replayed(ledger: Ledger, rows: Sequence[Execution], now: Sight) -> Ledger:
    for _, group in itertools.groupby(
        rows, lambda row: row.id if read_link(row.link) else row.order
    ):
        parts = list(group)
        last, quantity = parts[-1], sum(row.quantity for row in parts)
        time = last.time / 1000
        ledger = ledger.aged(time, last.price, now.wait)
        if quantity:
            price = sum(row.quantity * row.price for row in parts) / quantity
            trade = Trade(
                quantity, time, price, sum(row.fee for row in parts) / abs(quantity), last.link
            )
            ledger = ledger.after(trade, ids_are_sent=now.ids_are_sent)
        elif ledger.position and math.isclose(last.funded, abs(ledger.position)):
            ledger = ledger.funded(last.fee)
    return _caught_up(ledger, now)


def _caught_up(ledger: Ledger, now: Sight) -> Ledger:
    """With any other change of the position, and with the time that has passed."""
    if now.daily_funding is not None:
        ledger = ledger.accrued(now.time, now.daily_funding)
    if change := round(now.position - ledger.position, 9):
        ledger = ledger.after(Trade(change, now.time, now.price), ids_are_sent=now.ids_are_sent)
    return ledger.aged(now.time, now.price, now.wait)
