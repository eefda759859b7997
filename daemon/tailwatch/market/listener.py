"""One symbol's frames, made into a price and an honest age."""

from bisect import bisect_right
from collections import deque
from dataclasses import dataclass

from tailwatch.bybit import wire
from tailwatch_engine.tape import Tape
from tailwatch_engine.times import MINUTE

# With no trade for this long, a ticker's or a candle's last price is news, if it differs.
_TRADES_SILENT_AFTER = 2.0
_LONGEST_BETWEEN_RENEWALS = 600.0
_STAMP_SLACK = 2.0  # REST and the stream are different machines, with different clocks
_READINGS_KEPT, _STAMPS_KEPT = 600, 3


class ExchangeClock:
    """What REST has said the time was. A stream that runs behind that is sending old prices."""

    def __init__(self) -> None:
        self._readings: deque[tuple[float, float]] = deque(maxlen=_READINGS_KEPT)

    def note(self, exchange_time: float, at: float) -> None:
        """`at` is monotonic. A clock that has gone back unsays its later readings."""
        while self._readings and self._readings[-1][0] > exchange_time:
            self._readings.pop()
        if not self._readings or at - self._readings[-1][1] >= 1:
            self._readings.append((exchange_time, at))

    def passed(self, stamp: float) -> float | None:
        """The monotonic time by which the exchange's clock was known to have passed a stamp."""
        later = bisect_right(self._readings, (stamp + _STAMP_SLACK, 0.0))
        return self._readings[later][1] if later < len(self._readings) else None


@dataclass
class _Topic:
    heard: float
    renewed: float
    renewals: int = 0


class Listener:
    """Times are monotonic, but for `stamp` and `last_trade`, which are the exchange's."""

    def __init__(self, now: float) -> None:
        self.tape = Tape()
        self._stamps: deque[float] = deque([0.0], maxlen=_STAMPS_KEPT)
        self.last_trade = 0.0
        self._heard = self._trades_heard = now
        self._last_price = 0.0
        self._topics: dict[str, _Topic] = {}

    @property
    def stamp(self) -> float:
        """Of the newest recent frame; 0 until the stream has spoken."""
        return max(self._stamps)

    def follow(self, topics: list[str], now: float) -> None:
        self._topics = {name: self._topics.get(name) or _Topic(now, now) for name in topics}

    def hear(
        self, frame: wire.Trades | wire.Ticker | wire.Candles, stamp: float, now: float
    ) -> None:
        if topic := self._topics.get(frame.topic):
            topic.heard, topic.renewals = now, 0
        if isinstance(frame, wire.Trades):
            self._trades_heard = now
            self._hear_trades(frame.trades, stamp)
        elif isinstance(frame, wire.Ticker):
            self._hear_last_price(frame.last, stamp, now)
            if frame.mark is not None:
                self.tape.mark(stamp, frame.mark)
        elif frame.candles:
            newest = frame.candles[-1]
            if newest.start / 1000 + 2 * frame.seconds <= stamp:
                return  # an old candle sent again says nothing of the price now
            self._hear_last_price(None if newest.confirm else newest.close, stamp, now)
        self._heard = now
        self._stamps.append(stamp)

    def distrust_the_future(self, exchange_time: float) -> None:
        """A frame from the future would make the tape ignore every true one until then."""
        latest = self.tape.time
        contradicted = latest > max(self.stamp, exchange_time) + _STAMP_SLACK
        if contradicted or latest > exchange_time + MINUTE:
            self.tape, self.last_trade, self._last_price = (
                Tape(),
                min(self.last_trade, exchange_time),
                0.0,
            )

    def age(self, clock: ExchangeClock, now: float) -> float:
        """Of the price: the time since a frame came, or since it was sent if that is longer."""
        overtaken = clock.passed(self.stamp) if self.stamp else None
        return now - min(self._heard, overtaken or now)

    def silence(self, now: float) -> float:
        return now - self._heard

    def topic_ages(self, now: float) -> dict[str, float]:
        return {name: now - topic.heard for name, topic in self._topics.items()}

    def topics_to_renew(self, patience: float, now: float) -> list[str]:
        """Those that are silent. A market may just be quiet, so each is asked less and less."""
        due = []
        for name, topic in self._topics.items():
            backed_off = min(patience * 2 ** min(topic.renewals, 10), _LONGEST_BETWEEN_RENEWALS)
            wait = patience if self.silence(now) > patience else max(backed_off, patience)
            if now - max(topic.heard, topic.renewed) > wait:
                topic.renewed, topic.renewals = now, topic.renewals + 1
                due.append(name)
        return due

    def _hear_trades(self, trades: list[wire.Trade], stamp: float) -> None:
        for trade in trades:
            if trade.time / 1000 < stamp + MINUTE:
                self.last_trade, self._last_price = trade.time / 1000, trade.price
                self.tape.trade(self.last_trade, trade.price)

    def _hear_last_price(self, price: float | None, stamp: float, now: float) -> None:
        """Any topic can then keep the price true while the others are silent."""
        if price and price != self._last_price and now - self._trades_heard > _TRADES_SILENT_AFTER:
            self._last_price = price
            self.tape.trade(stamp, price)
