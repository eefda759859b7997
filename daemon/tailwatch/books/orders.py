"""An account's open orders: REST's list, with the stream's later news laid over it."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Sequence

from tailwatch.bybit.account import Account
from tailwatch.bybit.rest import RestError
from tailwatch.core.account_data import OrderRow
from tailwatch.core.tasks import wait_for_event
from tailwatch.settings.books import AccountSettings
from tailwatch_engine.core.missing import Cause, Missing

log = logging.getLogger(__name__)

OpenOrders = tuple[OrderRow, ...] | Missing

_SHORTEST_PAUSE, _WITHOUT_PUSHES = 2.0, 5.0  # seconds between readings
_MOST_PUSHES_KEPT = 20_000


class OrderSync:
    def __init__(
        self, name: str, account: Account, settings: AccountSettings, hears: Callable[[], bool]
    ) -> None:
        """`hears` says whether the stream is bringing the orders' pushes."""
        self._name, self._account, self._settings, self._hears = name, account, settings, hears
        self._listed: dict[str, OrderRow] = {}
        self._pushed: dict[str, tuple[OrderRow, float]] = {}  # with when each came, oldest first
        self._open: tuple[OrderRow, ...] | None = None
        self._asked, self._fault = -math.inf, ""  # of the latest reading; times are monotonic
        self._wake = asyncio.Event()

    @property
    def orders(self) -> OpenOrders:
        """The same object, until they change."""
        if self._fault:
            return Missing(Cause.STALE, f"its orders cannot be read: {self._fault}")
        if time.monotonic() - self._asked > self._settings.reconcile_every + self._settings.max_lag:
            return Missing(Cause.LOADING, "its orders are being read")
        if self._open is None:
            known = dict(self._listed)
            for row, _ in self._pushed.values():
                known[row.id] = _later(known.get(row.id), row)
            self._open = tuple(row for row in known.values() if row.quantity)
        return self._open

    def pushed(self, rows: Sequence[OrderRow] | None) -> None:
        if rows is None:
            log.debug("account %s: a push of orders cannot be read", self._name)
            self.read_soon()
        for row in rows or ():
            before, _ = self._pushed.pop(row.id, (None, 0.0))
            self._pushed[row.id], self._open = (_later(before, row), time.monotonic()), None
        while len(self._pushed) > _MOST_PUSHES_KEPT:
            del self._pushed[next(iter(self._pushed))]

    def read_soon(self) -> None:
        self._wake.set()

    async def run(self) -> None:
        while True:
            await self._read()
            await asyncio.sleep(_SHORTEST_PAUSE)
            pause = float(self._settings.reconcile_every)
            if self._fault or not self._hears():
                pause = min(pause, _WITHOUT_PUSHES)
            await wait_for_event(self._wake, pause - _SHORTEST_PAUSE)

    async def _read(self) -> None:
        asked = time.monotonic()
        try:
            rows = await self._account.open_orders()
        except RestError as error:
            if not self._fault:
                log.warning("account %s: its orders cannot be read: %s", self._name, error)
            self._fault = str(error)
            return
        # REST may lag, so a push stands until REST must have seen it.
        since = asked - self._settings.max_lag
        self._pushed = {key: each for key, each in self._pushed.items() if each[1] > since}
        self._listed, self._open = {row.id: row for row in rows}, None
        self._asked, self._fault = asked, ""


def _later(known: OrderRow | None, new: OrderRow) -> OrderRow:
    """Orders have no sequence number. Within one millisecond, the one with less left is later."""
    return max(new, known or new, key=lambda row: (row.time, -abs(row.quantity)))
