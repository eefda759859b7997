"""Options' quotes: those held by the stream, and each of their coins' whole chains by REST."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial

from tailwatch.bybit.rest import TIMEOUT, Rest, RestError
from tailwatch.bybit.stream import Stream, StreamTimeouts, topics_for
from tailwatch.core.contracts import Contract
from tailwatch.core.market_data import OptionTicker, Update
from tailwatch.core.tasks import Job, TaskSet
from tailwatch.market.connections import Connections
from tailwatch.market.health import StreamHealth
from tailwatch.market.marks import Mark
from tailwatch.market.surfaces import SurfaceBars, surface_of
from tailwatch.market.symbol_feed import ExchangeClock
from tailwatch.settings.sections import BybitSettings
from tailwatch_engine.core.times import MINUTE
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.portfolio.option import Option
from tailwatch_engine.risk.options import OptionMarket, OptionQuote, smile_of

log = logging.getLogger(__name__)

_CHAIN_EVERY, _CHAIN_EVERY_IN_A_REPLAY = 10.0, 10 * MINUTE
_ASKED_FOR = 600.0  # seconds for which a coin's chain is still read after a what-if on it
_STREAM_LEADS_FOR = 2.0  # seconds after a streamed ticker in which the chain's does not overrule it
_MOST_COINS = 20  # whose surfaces are kept while nothing needs them


@dataclass(frozen=True)
class OptionBatch:
    market: OptionMarket = field(default_factory=OptionMarket)
    marks: Mapping[str, Mark] = field(default_factory=dict)  # of those held that are fresh
    bars: list[tuple[str, Bars]] = field(default_factory=list)  # newly closed, of level and skew


@dataclass(frozen=True)
class _Heard:
    quote: OptionQuote
    mark: float
    at: float  # monotonic


@dataclass
class _Chain:
    bars: SurfaceBars
    quotes: dict[str, OptionQuote] = field(default_factory=dict)
    read_at: float = -math.inf  # monotonic
    tried: asyncio.Event = field(default_factory=asyncio.Event)
    fault: str = ""


class OptionFeed:
    """A book with no option opens no stream, and asks for nothing."""

    def __init__(
        self,
        rest: Rest,
        bybit: BybitSettings,
        clock: ExchangeClock,
        stored: Mapping[str, Bars],
        tasks: TaskSet,
        changed: Callable[[], None],
    ) -> None:
        self._rest, self._stale_after, self._clock = rest, bybit.stale_after, clock
        self._stored, self._tasks, self._changed = stored, tasks, changed
        url = f"{bybit.ws_url.rstrip('/')}/v5/public/option"
        connect = partial(Stream, url, [], self._receive, StreamTimeouts())
        self._connections = Connections(connect, most_topics=2_000)
        self._held: Mapping[str, Option] = {}
        self._coins: Collection[str] = ()
        self._asked: dict[str, float] = {}  # by coin, until when
        self._chains: dict[str, _Chain] = {}
        self._heard: dict[str, _Heard] = {}
        self._streamed: dict[str, float] = {}  # when each was last streamed, or subscribed to
        self._unusable: set[str] = set()  # by their latest ticker
        self._rows: dict[str, tuple[OptionTicker, float]] = {}  # the latest, not yet read

    def configure(self, held: Mapping[str, Option], coins: Collection[str], now: float) -> None:
        """`now` is the exchange's time. An option that has expired is no longer followed."""
        self._held = {key: option for key, option in held.items() if option.expiry > now}
        self._coins, started = coins, time.monotonic()
        self._heard = {key: each for key, each in self._heard.items() if key in self._held}
        self._unusable.intersection_update(self._held)
        if self._streamed.keys() != self._held.keys():
            self._streamed = {key: self._streamed.get(key, started) for key in self._held}
            self._connections.want({key: topics_for(key) for key in self._held})
        self._follow()

    async def ask(self, coins: Collection[str]) -> None:
        """Read these coins' chains for a while, and wait for the first try at each."""
        self._asked |= dict.fromkeys(coins, time.monotonic() + _ASKED_FOR)
        self._follow()
        async with asyncio.timeout(2 * TIMEOUT):
            for chain in [self._chains[coin] for coin in coins]:
                await chain.tried.wait()

    def health(self) -> dict[str, StreamHealth]:
        return {"option": self._connections.health()} if self._held else {}

    def take(self) -> OptionBatch:
        now, rows, self._rows = time.monotonic(), self._rows, {}
        for key, (frame, at) in rows.items():
            self._hear(key, quote := checked_quote(frame), frame.mark, at)
            self._judge(key, quote)
        chains = {coin: self._chains[coin] for coin in self._followed}
        quotes: dict[str, OptionQuote] = {}
        for chain in chains.values():
            quotes |= chain.quotes if now - chain.read_at <= self._stale_after else {}
        stale, marks = {}, {}
        for key, heard in self._heard.items():
            quote = quotes[key] = heard.quote
            age = now - min(heard.at, self._clock.passed(quote.time) or now)
            if age > self._stale_after:
                stale[key] = f"{key} has had no usable quote for {age:.0f} s"
            elif key in self._unusable:
                stale[key] = f"the ticker of {key} lacks numbers, or has some that disagree"
            elif 0 < heard.mark < math.inf:
                marks[key] = Mark(quote.time, heard.mark)
        self._renew_quiet_topics(now)
        market = OptionMarket(
            quotes,
            stale,
            {coin: chain.bars.surface for coin, chain in chains.items()},
            {coin for coin, chain in chains.items() if not chain.tried.is_set()},
        )
        return OptionBatch(market, marks, [b for c in chains.values() for b in c.bars.take()])

    @property
    def _followed(self) -> set[str]:
        return {*self._coins, *self._asked}

    def _follow(self) -> None:
        now = time.monotonic()
        asked = [(coin, until) for coin, until in self._asked.items() if until > now]
        self._asked = dict(asked[-_MOST_COINS:])
        for coin in self._chains.keys() - self._followed:
            self._chains[coin].tried.clear()
            if len(self._chains) > _MOST_COINS:
                del self._chains[coin]
        for coin in self._followed - self._chains.keys():
            self._chains[coin] = _Chain(SurfaceBars(coin, surface_of(coin, self._stored)))
        jobs: dict[object, Job] = {coin: partial(self._poll, coin) for coin in self._followed}
        self._tasks.keep_running(jobs | {each: each.run for each in self._connections.in_use})

    def _receive(self, frame: Update) -> None:
        """Each option ticks ten times a second, so only the latest frame is read."""
        if isinstance(frame, OptionTicker) and (key := frame.key) in self._held:
            self._streamed[key] = now = time.monotonic()
            waiting = self._rows.get(key)
            if not waiting or not frame.time < waiting[0].time <= frame.time + 1000 * MINUTE:
                self._rows[key] = frame, now
            self._changed()

    def _hear(self, key: str, quote: OptionQuote | None, mark: float, at: float) -> None:
        """A late quote is passed over, unless the one before was dated in the future."""
        before = self._heard.get(key)
        if quote and key in self._held:
            now = self._rest.now() / 1000 + MINUTE
            if not (before and quote.time < before.quote.time <= now):
                self._heard[key] = _Heard(quote, mark, at)

    def _judge(self, key: str, quote: OptionQuote | None) -> None:
        if quote:
            self._unusable.discard(key)
        elif key in self._held:
            self._unusable.add(key)

    def _renew_quiet_topics(self, now: float) -> None:
        for key, streamed in self._streamed.items():
            if now - streamed > self._stale_after:
                self._streamed[key] = now
                self._connections.of[key].renew(topics_for(key))

    async def _poll(self, coin: str) -> None:
        chain = self._chains[coin]
        while True:
            try:
                self._read_chain(coin, *await self._rest.option_tickers(coin))
                chain.fault = ""
            except RestError as error:
                if not chain.fault:
                    log.warning("cannot read the option chain of %s: %s", coin, error)
                chain.fault = str(error)
            chain.tried.set()
            self._changed()
            await self._until_the_next_reading()

    async def _until_the_next_reading(self) -> None:
        """A replay runs ahead of the wall clock, so the market's time counts too."""
        due = time.monotonic() + min(_CHAIN_EVERY, self._stale_after / 3)
        by_the_market = self._rest.server_time / 1000 + _CHAIN_EVERY_IN_A_REPLAY
        while (left := due - time.monotonic()) > 0:
            await asyncio.sleep(min(left, 1.0))
            if any(heard.quote.time > by_the_market for heard in self._heard.values()):
                return

    def _read_chain(self, coin: str, rows: list[OptionTicker], stamp: int) -> None:
        chain, now, quotes = self._chains[coin], time.monotonic(), {}
        for row in rows:
            key, quote = row.key, checked_quote(row)
            if now - self._streamed.get(key, now) > _STREAM_LEADS_FOR:
                self._judge(key, quote)
            if quote and quote.option.coin == coin:
                quotes[key] = quote
                self._hear(key, quote, row.mark, now)
        chain.quotes, chain.read_at = quotes, now
        if smile := smile_of(list(quotes.values())):
            chain.bars.add(stamp / 1000, smile)


def checked_quote(ticker: OptionTicker) -> OptionQuote | None:
    option = Contract.of(ticker.key).option
    numbers = ticker.index, ticker.forward, ticker.volatility, ticker.mark
    return OptionQuote.checked(option, ticker.time / 1000, *numbers) if option else None
