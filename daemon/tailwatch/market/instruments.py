"""Which of the wanted instruments Bybit lists, and can be valued in dollars."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import lru_cache, partial

from tailwatch.bybit.rest import Rest, RestError
from tailwatch.core import backoff
from tailwatch.core.contracts import Contract, ListedContract
from tailwatch.core.suggest import did_you_mean
from tailwatch.core.tasks import TaskSet
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.missing import Cause, Missing

log = logging.getLogger(__name__)

PRICED_CATEGORIES = ("linear", "spot", "inverse")
DOLLARS = ("USDT", "USDC", "USD")

_RENEW_EVERY = 300.0  # so that listings, expiries and delistings are noticed
# A list may be incomplete, so an instrument is gone only once this many in a row have lacked it.
_LISTS_TO_BE_SURE, _LOOK_AGAIN_AFTER = 3, 30.0


class InstrumentList:
    def __init__(self, rest: Rest, tasks: TaskSet, changed: Callable[[], None]) -> None:
        self._rest, self._tasks, self._changed = rest, tasks, changed
        self._listed: dict[str, dict[str, ListedContract]] = {}
        self._lists: dict[str, deque[dict[str, ListedContract]]] = {}  # the latest, oldest first
        self._wanted: list[str] = []
        self._verdict = lru_cache(2_000)(self._judge)

    def instrument(self, key: str) -> ListedContract:
        if verdict := self._verdict(key):
            raise InputError(verdict.detail)
        symbol, category = Contract.of(key).labels
        return self._listed[category][symbol]

    async def options(self, coin: str) -> dict[str, ListedContract]:
        """Read now, since they are needed only to write an order. By key."""
        rows = await self._rest.instruments("option", coin)
        return {row.key: row for row in rows if not row.halted}

    def unavailable(
        self, keys: Iterable[str], modelled: Collection[str] = ()
    ) -> dict[str, Missing]:
        """Those that cannot be modelled, or not yet, and why. Asking starts the look-up.

        An instrument that is already `modelled` is not dropped for being absent from one list.
        """
        verdicts = {key: self._verdict(key) for key in keys}
        self._wanted = list(verdicts)
        for key in verdicts.keys() & modelled:
            symbol, category = Contract.of(key).labels
            absent = category in self._listed and symbol not in self._listed[category]
            if absent and len(self._lists[category]) < _LISTS_TO_BE_SURE:
                verdicts[key] = Missing(Cause.LOADING, f"Bybit is being asked again about {key}")
        for key, seconds_left in self.delistings(verdicts).items():
            if seconds_left <= 0:
                verdicts[key] = Missing(Cause.UNPRICED, f"{key} has expired or been delisted")
        for category in {Contract.of(key).category for key in verdicts} & set(PRICED_CATEGORIES):
            self._lists.setdefault(category, deque(maxlen=_LISTS_TO_BE_SURE))
        self._tasks.keep_running(
            {category: partial(self._keep_listed, category) for category in self._lists}
        )
        return {key: verdict for key, verdict in verdicts.items() if verdict}

    def delistings(self, keys: Iterable[str]) -> dict[str, float]:
        """The seconds left to those with a date. For a perpetual, a date means a delisting."""
        listed = {key: self.instrument(key) for key in keys if not self._verdict(key)}
        return {
            key: (ends - self._rest.now()) / 1000
            for key, instrument in listed.items()
            if (ends := instrument.ends)
        }

    def funding_hours(self, keys: Iterable[str]) -> dict[str, float]:
        listed = {key: self.instrument(key) for key in keys if not self._verdict(key)}
        return {key: each.funding_hours for key, each in listed.items()}

    async def _keep_listed(self, category: str) -> None:
        lists, delays = self._lists[category], backoff.delays()
        while True:
            try:
                rows = await self._rest.instruments(category)
            except RestError as error:
                log.warning("cannot list Bybit's %s instruments: %s", category, error)
                await asyncio.sleep(next(delays))
                continue
            if rows:  # an empty list is no evidence that anything has gone
                lists.append({row.symbol: row for row in rows})
            self._listed[category] = {s: row for each in lists for s, row in each.items()}
            self._verdict.cache_clear()
            self._changed()
            delays = backoff.delays()
            for _ in range(round(_RENEW_EVERY / _LOOK_AGAIN_AFTER)):
                await asyncio.sleep(_LOOK_AGAIN_AFTER)
                wanted = {
                    c.symbol for c in map(Contract.of, self._wanted) if c.category == category
                }
                if not wanted <= {row.symbol for row in rows}:
                    break

    def _judge(self, key: str) -> Missing | None:
        return why_unavailable(key, self._listed)


def why_unavailable(key: str, listed: Mapping[str, Mapping[str, ListedContract]]) -> Missing | None:
    """`listed` is by category, and then by symbol."""
    symbol, category = Contract.of(key).labels
    if category not in PRICED_CATEGORIES:
        return Missing(Cause.UNPRICED, f"{symbol} is not named as BTC-27NOV26-81000-C-USDT is")
    if category not in listed:
        return Missing(Cause.LOADING, "history is loading")
    instrument = listed[category].get(symbol)
    if instrument is None:
        hint = did_you_mean(symbol, listed[category])
        fault = f"Bybit lists no {category} symbol {symbol}{hint}"
    elif instrument.halted:
        fault = f"{symbol} is not trading: its status is {instrument.halted}"
    elif instrument.quote_coin and instrument.quote_coin not in DOLLARS:
        fault = f"{symbol} is quoted in {instrument.quote_coin}, not in dollars"
    else:
        return None
    return Missing(Cause.UNPRICED, fault)
