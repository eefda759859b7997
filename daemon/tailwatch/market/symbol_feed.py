"""One symbol's frames, made into a price and that price's age."""

from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from tailwatch.bybit.stream import topic_of
from tailwatch.core.market_data import Candles, Ticker, Trade
from tailwatch.market.candle_check import CandleCheck
from tailwatch.market.marks import Mark
from tailwatch_engine.core.times import MINUTE
from tailwatch_engine.data.price_filter import MOST_MARK_AGE, PriceFilter, Quote
from tailwatch_engine.data.trade_pace import PaceReading, TradePace

# After this long with no trade, a changed last price in a ticker or a candle is used instead.
_TRADES_SILENT_AFTER = 2.0
_LONGEST_BETWEEN_RENEWALS = 600.0
_STAMP_SLACK = 2.0  # REST and the stream are different machines, with different clocks
_MOST_WAITING = 2_000
_BLOCKS_KEPT = 64
_READINGS_KEPT, _STAMPS_KEPT = 600, 3


class ExchangeClock:
    """Recent readings of the exchange's clock, by REST. They show when the stream is lagging."""

    def __init__(self) -> None:
        self._readings: deque[tuple[float, float]] = deque(maxlen=_READINGS_KEPT)

    def note(self, exchange_time: float, at: float) -> None:
        """`at` is monotonic. If exchange time moves backwards, discard the readings after it."""
        while self._readings and self._readings[-1][0] > exchange_time:
            self._readings.pop()
        if not self._readings or at - self._readings[-1][1] >= 1:
            self._readings.append((exchange_time, at))

    def passed(self, stamp: float) -> float | None:
        """The monotonic time at which REST first showed the exchange's clock to be past a stamp."""
        later = bisect_right(self._readings, (stamp + _STAMP_SLACK, 0.0))
        return self._readings[later][1] if later < len(self._readings) else None


@dataclass
class _Topic:
    heard: float
    renewed: float
    renewals: int = 0


class SymbolFeed:
    """Times are monotonic, but for `stamp` and `last_trade`, which are the exchange's."""

    def __init__(self, now: float) -> None:
        self.pace = PaceReading(None, None)
        self.pace_read = 0.0
        self._price_filter, self._pace = PriceFilter(), TradePace()
        self._waiting: list[Trade] = []  # applied together, which is far cheaper than singly
        self._stamps: deque[float] = deque([0.0], maxlen=_STAMPS_KEPT)
        self._heard = self._trades_heard = self._traded = self._marked = now
        self._mark = Mark()
        self._last_trade = self._last_price = 0.0
        self._candle_check = CandleCheck()
        self._block_prices: deque[float] = deque(maxlen=_BLOCKS_KEPT)
        self._topics: dict[str, _Topic] = {}

    @property
    def stamp(self) -> float:
        """The exchange's time on the newest recent frame; 0 before the first frame."""
        return max(self._stamps)

    @property
    def last_trade(self) -> float:
        self._apply_trades()
        return self._last_trade

    @property
    def mark(self) -> Mark | None:
        """None while trades go on and the ticker does not."""
        is_current = self._mark.time and self._traded - self._marked <= MOST_MARK_AGE
        return self._mark if is_current else None

    def candle_check(self) -> CandleCheck:
        self._apply_trades()
        return self._candle_check

    def follow(self, topics: list[str], now: float) -> None:
        self._topics = {name: self._topics.get(name) or _Topic(now, now) for name in topics}

    def hear_trades(self, trades: Sequence[Trade], stamp: float, now: float) -> None:
        self._heard = self._trades_heard = self._traded = now
        self._stamps.append(stamp)
        self._waiting += trades
        if len(self._waiting) > _MOST_WAITING:
            self._apply_trades()

    def hear_frame(self, frame: Ticker | Candles, stamp: float, now: float) -> None:
        if topic := self._topics.get(topic_of(frame)):
            topic.heard = now
        self._apply_trades()
        if isinstance(frame, Ticker):
            self._hear_last_price(frame.last, stamp, now)
            # A late frame is passed over, unless the one before was dated in the future.
            if not stamp < self._mark.time <= self.stamp:
                self._mark, self._marked = self._mark.updated(frame, stamp), now
            if frame.mark and frame.mark == self._mark.price:
                self._price_filter.mark(stamp, frame.mark)
        elif frame.candles:
            newest = frame.candles[-1]
            if newest.start / 1000 + 2 * frame.seconds <= stamp:
                return  # an old candle sent again says nothing of the price now
            self._hear_last_price(None if newest.confirm else newest.close, stamp, now)
        self._heard = now
        self._stamps.append(stamp)

    def quote(self, exchange_time: float) -> Quote | None:
        self._apply_trades()
        # A frame dated in the future would make the price filter ignore every real one until then.
        contradicted = self._price_filter.time > max(self.stamp, exchange_time) + _STAMP_SLACK
        if contradicted or self._price_filter.time > exchange_time + MINUTE:
            self._price_filter, self._last_price = PriceFilter(), 0.0
            self._last_trade = min(self._last_trade, exchange_time)
            self.miss_trades()
        return self._price_filter.quote()

    def read_pace(self, exchange_time: float, now: float) -> None:
        self._apply_trades()
        self.pace, self.pace_read = self._pace.read(exchange_time), now

    def miss_trades(self) -> None:
        """Mark a gap in the feed, so that it is not taken for a lull in trading."""
        self._apply_trades()
        self._pace.interrupt()
        self.pace = PaceReading(None, None)

    def age(self, clock: ExchangeClock, now: float) -> float:
        """The price's age: the time since a frame came, or since it was sent if that is longer."""
        overtaken = clock.passed(self.stamp) if self.stamp else None
        return now - min(self._heard, overtaken or now)

    def silence(self, now: float) -> float:
        return now - self._heard

    def topic_ages(self, now: float) -> dict[str, float]:
        return {name: now - self._last_heard(name) for name in self._topics}

    def _last_heard(self, topic: str) -> float:
        return self._trades_heard if topic.startswith("publicTrade") else self._topics[topic].heard

    def topics_to_renew(self, patience: float, now: float) -> list[str]:
        """The topics to subscribe to again. A market may just be quiet, so the retries back off."""
        due = []
        for name, topic in self._topics.items():
            heard = self._last_heard(name)
            topic.renewals *= heard < topic.renewed
            backed_off = min(patience * 2 ** min(topic.renewals, 10), _LONGEST_BETWEEN_RENEWALS)
            wait = patience if self.silence(now) > patience else max(backed_off, patience)
            if now - max(heard, topic.renewed) > wait:
                topic.renewed, topic.renewals = now, topic.renewals + 1
                due.append(name)
        return due

    def _apply_trades(self) -> None:
        if not self._waiting:
            return
        trades, self._waiting = self._waiting, []
        too_late = 1000 * (self.stamp + MINUTE)
        ordinary = [trade for trade in trades if not trade.block and trade.time < too_late]
        if len(ordinary) < len(trades):
            self._block_prices.extend(trade.price for trade in trades if trade.block)
        if ordinary:
            times, prices = [t.time for t in ordinary], [t.price for t in ordinary]
            # One order's fills share a time, and the last has the worst price.
            self._price_filter.trades(
                {trade.time / 1000: trade.price for trade in ordinary}.items()
            )
            self._candle_check.add_trades(times, prices)
            self._pace.update(times)
            self._last_trade, self._last_price = times[-1] / 1000, prices[-1]

    def _hear_last_price(self, price: float | None, stamp: float, now: float) -> None:
        """Then any one topic can keep the price current while the others are silent."""
        if price in self._block_prices:
            return  # Bybit does not say that its tickers and candles leave block trades out
        if price and price != self._last_price and now - self._trades_heard > _TRADES_SILENT_AFTER:
            self._last_price, self._traded = price, now
            self._price_filter.trade(stamp, price)
            if self._last_trade:  # a trade has been missed
                self.miss_trades()
