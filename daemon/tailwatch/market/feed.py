"""The live feed: Bybit's streams and REST in; closed bars, quotes and their freshness out."""

import asyncio
import logging
import statistics
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from tailwatch.bybit.rest import Rest, RestError
from tailwatch.bybit.stream import Stream, StreamTimeouts, topics_for
from tailwatch.core.account_data import AccountChange, OrderChange
from tailwatch.core.contracts import Contract
from tailwatch.core.market_data import OptionTicker, Ticker, Trades, Update
from tailwatch.core.tasks import Job, TaskSet
from tailwatch.market.assembly import BarAssembler
from tailwatch.market.backfill import Backfill
from tailwatch.market.connections import Connections
from tailwatch.market.health import FeedHealth, SeriesHealth
from tailwatch.market.marks import Mark
from tailwatch.market.symbol_feed import ExchangeClock, SymbolFeed
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.times import MINUTE, format_duration
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.data.history import Series
from tailwatch_engine.data.price_filter import Quote

log = logging.getLogger(__name__)

_CHECK_EVERY = 0.2
_HISTORIES_AT_ONCE = 6  # each is held whole in memory until it has loaded
_PROGRESS_EVERY = 2.0
_PACE_EVERY, _PACES_AT_ONCE = 5.0, 3
_JUMP = 0.01  # of a price
_SUSPECT_LAG = 5.0  # REST is asked the time this often, while the stream seems this far behind


@dataclass(frozen=True)
class FeedBatch:
    """What has arrived since the last batch, and what cannot be trusted now."""

    bars: list[tuple[str, Bars, int]]  # symbol, bars, and the time they are complete through
    # Series not to wait for, with the time that the others have reached.
    overdue: Mapping[Series, int]
    quotes: Mapping[str, Quote]
    outages: Mapping[Series, Missing]
    marks: Mapping[str, Mark]  # those that are fresh


class Feed:
    """Runs on the event loop. `changed` is called whenever there is something new to `take`."""

    def __init__(
        self,
        rest: Rest,
        ws_url: str,
        stale_after: float,
        stored_until: Mapping[Series, int],
        tasks: TaskSet,
        changed: Callable[[], None],
    ) -> None:
        """The first series to be followed need no bars before `stored_until`."""
        self._stored_until, self.clock = stored_until, ExchangeClock()
        self._rest, self._ws_url, self._stale_after = rest, ws_url.rstrip("/"), stale_after
        self._tasks, self._changed = tasks, changed
        self._bar_sizes: list[int] = []
        self._stamps: deque[float] = deque(maxlen=3)
        self._loading = asyncio.Semaphore(_HISTORIES_AT_ONCE)
        self._keys: dict[tuple[str, str], str] = {}  # by symbol and category
        self._symbols: dict[str, SymbolFeed] = {}
        self._series: dict[Series, Backfill] = {}
        self._connections: dict[str, Connections] = {}  # by category
        self._taken: Mapping[str, Quote] = {}

    def configure(self, keys: Sequence[str], history: Mapping[int, int]) -> None:
        """Follow these symbols, with this much history at each size of bar."""
        spans = {(key, bar): span for bar, span in history.items() for key in keys}
        if spans == {name: series.span for name, series in self._series.items()}:
            return
        started, self._bar_sizes = time.monotonic(), list(history)
        self._symbols = {key: self._symbols.get(key) or SymbolFeed(started) for key in keys}
        for key, symbol_feed in self._symbols.items():
            symbol_feed.follow(self._topics(key), started)
        self._series = {name: self._series_for(name, span) for name, span in spans.items()}
        self._stored_until = {}
        self._keys = {Contract.of(key).labels: key for key in keys}
        categories = sorted({category for _, category in self._keys})
        self._connections = {
            c: self._connections.get(c) or Connections(partial(self._open, c)) for c in categories
        }
        jobs: dict[object, Job] = {
            series: partial(series.run, self._loading, partial(self._times, name[0]), self._changed)
            for name, series in self._series.items()
        }
        for category, connections in self._connections.items():
            connections.want(
                {k: self._topics(k) for k in keys if Contract.of(k).category == category}
            )
            jobs |= {stream: stream.run for stream in connections.in_use}
        jobs |= {frozenset(self._series): self._report_progress, "clock": self._check_the_clock}
        self._tasks.keep_running(jobs)

    def _series_for(self, name: Series, span: int) -> Backfill:
        """A series that now needs a longer history is loaded again."""
        series = self._series.get(name)
        if series and series.span >= span:
            series.span = span
            return series
        key, bar = name
        assembler = BarAssembler(
            bar, self._stored_until.get(name, 0), self._symbols[key].candle_check
        )
        return Backfill(self._rest, key, assembler, span)

    def _stream_of(self, key: str) -> Stream:
        return self._connections[Contract.of(key).category].of[key]

    def _open(self, category: str) -> Stream:
        receive = partial(self._receive, category)
        return Stream(f"{self._ws_url}/v5/public/{category}", [], receive, StreamTimeouts())

    def take(self) -> FeedBatch:
        now, bars, overdue, outages = time.monotonic(), [], {}, {}
        leaders, loaded = dict.fromkeys(self._bar_sizes, 0), self._history_loaded()
        for (_, bar), series in self._series.items():
            leaders[bar] = max(leaders[bar], series.assembler.through)
        for (key, bar), series in self._series.items():
            if (closed := series.assembler.take()) is not None:
                bars.append((key, closed, series.assembler.through))
            if series.trouble and leaders[bar] and series.lateness(now) > self._stale_after:
                overdue[key, bar] = leaders[bar]
            if outage := self._outage(key, series, now, loaded):
                outages[key, bar] = outage
        self._taken = self._quotes()
        marks = {
            key: each.mark
            for key, each in self._symbols.items()
            if each.mark and each.age(self.clock, now) <= self._stale_after
        }
        return FeedBatch(bars, overdue, self._taken, outages, marks)

    def has_jumped(self) -> bool:
        """Whether some price is far from where it was at the last `take`."""
        return any(
            key in self._taken and abs(quote.price / self._taken[key].price - 1) > _JUMP
            for key, quote in self._quotes().items()
        )

    def _quotes(self) -> dict[str, Quote]:
        exchange_time = self._exchange_time()
        return {key: q for key, each in self._symbols.items() if (q := each.quote(exchange_time))}

    def health(self) -> FeedHealth:
        now = time.monotonic()
        return FeedHealth(
            ages={key: each.age(self.clock, now) for key, each in self._symbols.items()},
            topic_ages={key: each.topic_ages(now) for key, each in self._symbols.items()},
            paces={key: each.pace for key, each in self._symbols.items()},
            exchange_time=self._exchange_time(),
            streams={category: each.health() for category, each in self._connections.items()},
            series={
                name: SeriesHealth(a.bars, a.gaps, a.repeats, a.conflicts)
                for name, series in self._series.items()
                for a in [series.assembler]
            },
            requests=dict(self._rest.requests),
            clock_offset=self._rest.clock_offset,
            history_loaded=self._history_loaded(),
        )

    @property
    def _now(self) -> float:
        """The stream's time: the median of the symbols' latest stamps, which ignores an outlier."""
        return statistics.median_high(self._stamps or [0.0])

    def _exchange_time(self) -> float:
        return max(self._now, self._rest.now() / 1000 if self._rest.heard else 0)

    def _times(self, key: str) -> tuple[float, float]:
        return self._now, self._symbols[key].last_trade

    def _topics(self, key: str) -> list[str]:
        return topics_for(key, self._bar_sizes)

    def _receive(self, category: str, frame: Update) -> None:
        if isinstance(frame, AccountChange | OrderChange | OptionTicker):
            return
        if not (
            symbol_feed := self._symbols.get(key := self._keys.get((frame.symbol, category), ""))
        ):
            return
        self._stamps.append(stamp := frame.time / 1000 or self._now)
        if isinstance(frame, Trades):
            symbol_feed.hear_trades(frame.trades, stamp, time.monotonic())
        elif isinstance(frame, Ticker):
            symbol_feed.hear_frame(frame, stamp, time.monotonic())
            if not (frame.mark or frame.last or frame.dollar_index):
                return  # most deltas change only the order book, and no figure
        else:
            symbol_feed.hear_frame(frame, stamp, time.monotonic())
            if series := self._series.get((key, frame.seconds)):
                for candle in frame.candles:
                    series.assembler.streamed(candle, stamp)
                if series.assembler.has_gap:
                    series.wake.set()
        self._changed()

    async def run(self) -> None:
        """Watch for bars that are late or unchecked, and symbols that are silent."""
        while True:
            now = time.monotonic()
            for series in self._series.values():
                series.check(self._now, now)
            # One at a time, so that a gap never waits behind hundreds of them.
            if due := [each for each in self._series.values() if each.wants_audit(self._now, now)]:
                min(due, key=lambda each: each.fetched_at).wake.set()
            if self._rest.heard:
                self.clock.note(self._rest.server_time / 1000, self._rest.heard)
            for key, symbol_feed in self._symbols.items():
                silence = symbol_feed.silence(now)
                if symbol_feed.age(self.clock, now) > self._stale_after >= silence:
                    self._stream_of(key).abandon_backlog(self._stale_after)
                if topics := symbol_feed.topics_to_renew(self._stale_after, now):
                    log.log(
                        logging.WARNING if silence > self._stale_after else logging.DEBUG,
                        "no word on %s; subscribing again",
                        ", ".join(topics),
                    )
                    self._stream_of(key).renew(topics)
            self._read_paces(now)
            await asyncio.sleep(_CHECK_EVERY)

    def _read_paces(self, now: float) -> None:
        """A few at a time, as each takes most of a millisecond."""
        for key, symbol_feed in self._symbols.items():
            stream = self._stream_of(key)
            if (
                stream.coalescing
                or not stream.connected
                or symbol_feed.silence(now) > self._stale_after
            ):
                symbol_feed.miss_trades()
        due = [each for each in self._symbols.values() if now - each.pace_read > _PACE_EVERY]
        for symbol_feed in sorted(due, key=lambda each: each.pace_read)[:_PACES_AT_ONCE]:
            symbol_feed.read_pace(self._now, now)

    async def _check_the_clock(self) -> None:
        """Only REST's time can tell a lagging stream from a jump of the exchange's clock."""
        while True:
            await asyncio.sleep(_SUSPECT_LAG)
            now, exchange_time = time.monotonic(), self._rest.now() / 1000
            if any(
                exchange_time - each.silence(now) - each.stamp > _SUSPECT_LAG
                for each in self._symbols.values()
                if each.stamp and each.silence(now) < self._stale_after
            ):
                try:
                    await self._rest.ask_the_time()
                except RestError as error:
                    log.warning("the stream seems to lag, and REST cannot tell: %s", error)

    def _outage(self, key: str, series: Backfill, now: float, loaded: float) -> Missing | None:
        symbol, assembler = self._symbols[key], series.assembler
        if not assembler.through and not series.trouble:
            return Missing(Cause.LOADING, f"history is loading ({loaded:.0%})")
        if (age := symbol.age(self.clock, now)) > self._stale_after:
            silent = symbol.silence(now) > self._stale_after
            return Missing(
                Cause.STALE, f"{key} has been {'silent' if silent else 'behind'} for {age:.0f} s"
            )
        if assembler.cursor > self._exchange_time() + MINUTE:
            return Missing(Cause.STALE, f"the exchange's clock is behind the last bar of {key}")
        if not assembler.through or series.lateness(now) > self._stale_after:
            bar = format_duration(assembler.seconds)
            return Missing(
                Cause.STALE,
                f"a {bar} bar of {key} is late: {series.trouble or 'it is being fetched'}",
            )
        if not symbol.stamp:
            return Missing(Cause.LOADING, f"the stream has not yet sent {key}")
        return None

    def _history_loaded(self) -> float:
        shares = [series.loaded for series in self._series.values()]
        return sum(shares) / len(shares) if shares else 0.0

    async def _report_progress(self) -> None:
        reported = None
        while self._series and (share := self._history_loaded()) < 1:
            if share != reported:
                log.info("loading history: %.0f%%", 100 * share)
            reported = share
            await asyncio.sleep(_PROGRESS_EVERY)
        log.info(
            "history loaded: %s bars", f"{sum(s.assembler.bars for s in self._series.values()):,}"
        )
