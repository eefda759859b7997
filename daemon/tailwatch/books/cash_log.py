"""An account's transaction log: what has moved its balances, as far back as profit needs."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import replace

from tailwatch.bybit.account import CLOCK_SLACK, Account
from tailwatch.bybit.rest import RestError
from tailwatch.core.account_data import CashLog
from tailwatch.core.tasks import wait_for_event
from tailwatch.settings.books import AccountSettings
from tailwatch_engine.core.times import HOUR

log = logging.getLogger(__name__)

_SHORTEST_PAUSE = 2.0  # seconds; after a change of the wallet they double from here
_MOST_READ_AT_ONCE = 1000 * HOUR  # so that a long gap is caught up in steps


class CashLogSync:
    """A row has no id that is unique. So each reading replaces all rows that are not yet final."""

    def __init__(
        self, name: str, account: Account, settings: AccountSettings, changed: Callable[[], None]
    ) -> None:
        self.log = CashLog()
        self._name, self._account, self._settings, self._changed = name, account, settings, changed
        self._since: int | None = None
        self._wake, self._pause = asyncio.Event(), _SHORTEST_PAUSE

    def want(self, since: int) -> None:
        """The rows after this time, in milliseconds; or with 0, from now on."""
        if self._since is None or (self.log.is_behind and since != self._since):
            self._wake.set()
        self._since = since

    def read_soon(self) -> None:
        self._pause = _SHORTEST_PAUSE
        self._wake.set()

    async def run(self) -> None:
        while True:
            await wait_for_event(self._wake, self._pause)
            self._pause = min(2 * self._pause, self._settings.reconcile_every)
            if self._since is not None:
                await self._read(self._since)
                self._changed()
            await asyncio.sleep(0 if self.log.is_behind and not self.log.fault else _SHORTEST_PAUSE)

    async def _read(self, since: int) -> None:
        now = self._account.now()
        since = min(since or self.log.since * (not self.log.is_behind) or now, now)
        end = min(since + _MOST_READ_AT_ONCE, now + CLOCK_SLACK)
        try:
            rows = await self._account.cash_flows(since + 1, end)
        except RestError as error:
            if not self.log.fault:
                log.warning("account %s: its transaction log cannot be read: %s", self._name, error)
            self.log = replace(self.log, fault=str(error))
        else:
            final = max(min(end, now - 1000 * self._settings.max_lag), since)
            self.log = CashLog(tuple(rows), since, final, is_behind=end < now)
