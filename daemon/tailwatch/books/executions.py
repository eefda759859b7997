"""An account's executions in the instruments that hedging follows, from the stream and REST."""

import asyncio
import logging
from bisect import bisect_left, bisect_right, insort
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import aclosing
from operator import attrgetter

from tailwatch.bybit.account import CLOCK_SLACK, Account
from tailwatch.bybit.rest import MOST_PAGES, RestError
from tailwatch.core.account_data import EXECUTIONS_LOOKBACK, Execution, Executions
from tailwatch.core.tasks import wait_for_event
from tailwatch.settings.books import AccountSettings
from tailwatch_engine.core.times import DAY

log = logging.getLogger(__name__)

MOST_ROWS = 100 * MOST_PAGES  # for each instrument; the newest are kept
_FURTHEST_BACK = 91 * DAY
_TIME = attrgetter("time")
_LEAST_PAUSE = 2.0  # seconds between readings


class ExecutionSync:
    """`logs` has an instrument once REST has listed its past. Times are in milliseconds."""

    def __init__(
        self,
        name: str,
        account: Account,
        settings: AccountSettings,
        listed: Callable[[list[Execution]], None],
    ) -> None:
        self.logs: Mapping[str, Executions] = {}
        self._name, self._account, self._settings, self._listed = name, account, settings, listed
        self._wanted: Mapping[str, int | None] = {}
        self._early: deque[Execution] = deque(maxlen=MOST_ROWS)  # pushed while there was no log
        self._failing: set[str] = set()
        self._wake = asyncio.Event()

    def want(self, since: Mapping[str, int | None]) -> None:
        """By instrument, a time to read from, if that is earlier than the usual one."""
        if since.keys() != self._wanted.keys():
            self.logs = {key: each for key, each in self.logs.items() if key in since}
            self.read_soon()
        self._wanted = since

    def read_soon(self) -> None:
        self._wake.set()

    def pushed(self, rows: Iterable[Execution]) -> None:
        by_key: dict[str, list[Execution]] = {}
        for row in rows:
            by_key.setdefault(row.key, []).append(row)
        for key, new in by_key.items():
            if known := self.logs.get(key):
                self._keep(key, new, known.since, known.until)
            else:
                self._early += new

    async def run(self) -> None:
        while True:
            failures = {}
            for key in list(self._wanted):
                try:
                    await self._read(key)
                except RestError as error:
                    failures[key] = error
            for key in failures.keys() - self._failing:
                log.warning("account %s: no executions in %s: %s", self._name, key, failures[key])
            self._failing = set(failures)
            await asyncio.sleep(_LEAST_PAUSE)
            await wait_for_event(
                self._wake, _LEAST_PAUSE if failures else self._settings.reconcile_every
            )

    async def _read(self, key: str) -> None:
        """REST may run `max_lag` behind, so that much is read again each time."""
        await self._account.learn_the_time()
        now, known = self._account.now(), self.logs.get(key)
        usual = now - 1000 * EXECUTIONS_LOOKBACK
        since = max(min(self._wanted.get(key) or usual, usual), now - 1000 * _FURTHEST_BACK)
        start, since = (min(known.until, now), known.since) if known else (since, since)
        rows, read = list[Execution](), 0
        async with aclosing(self._account.executions(key, start, now + CLOCK_SLACK)) as pages:
            async for page in pages:
                rows, read = rows + page, read + 1
                if len(rows) >= MOST_ROWS or read == MOST_PAGES:
                    since = min((row.time for row in rows), default=now) + 1
                    log.warning("account %s: %s has too many executions to read", self._name, key)
                    break
        if key in self._wanted:
            rows += [row for row in self._early if row.key == key and not known]
            self._keep(key, rows, since, now - 1000 * self._settings.max_lag)
            self._listed(rows)

    def _keep(self, key: str, new: list[Execution], since: int, until: int) -> None:
        """One that is dated in the future is left out, or all that follow it would look old."""
        latest, known = self._account.now() + 1000 * DAY, self.logs.get(key)
        rows = list(known.rows if known else ())
        for row in (row for row in new if row.time < latest):
            first, end = (find(rows, row.time, key=_TIME) for find in (bisect_left, bisect_right))
            if all(other.id != row.id for other in rows[first:end]):
                insort(rows, row, key=attrgetter("time", "seq", "id"))
        if len(rows) > MOST_ROWS:
            since = max(since, rows[-MOST_ROWS - 1].time + 1)
        kept = tuple(rows[bisect_left(rows, since, key=_TIME) :])
        self.logs = {**self.logs, key: Executions(kept, since, until)}
