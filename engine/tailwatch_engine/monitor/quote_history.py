"""Options' quotes already in hand, shown to a monitor only as they became known."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import replace
from operator import attrgetter

import numpy as np

from tailwatch_engine.core.times import HOUR, format_time, round_up
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.model.implied.dynamics import ImpliedSeries
from tailwatch_engine.risk.options import OptionMarket, OptionQuote, Surface, smile_of

STALE_AFTER = HOUR

_Hour = list[tuple[str, OptionQuote]]


def index_series(index: Bars, prices: Bars) -> ImpliedSeries:
    """From bars of a 30-day implied-volatility index, in percent, and bars of its coin."""
    times = index.starts + index.seconds
    closes = prices.closes_at(times)
    both = np.isfinite(closes)
    return ImpliedSeries(times[both] * 1.0, np.log(index.close[both] / 100), np.log(closes[both]))


class QuoteHistory:
    """Each hour's quotes give one point of a coin's level and skew, as they do when live.

    A coin that has an index takes its level from that.
    """

    def __init__(
        self, quotes: Iterable[tuple[str, OptionQuote]], indices: Mapping[str, ImpliedSeries]
    ) -> None:
        self._indices = indices
        self._by_symbol: dict[str, list[OptionQuote]] = {}
        self._hours: dict[str, dict[int, _Hour]] = {coin: {} for coin in indices}  # by their end
        for symbol, quote in sorted(quotes, key=lambda each: each[1].time):
            self._by_symbol.setdefault(symbol, []).append(quote)
            hours = self._hours.setdefault(quote.option.coin, {})
            hours.setdefault(round_up(math.ceil(quote.time), HOUR), []).append((symbol, quote))
        self._ends = {coin: list(hours) for coin, hours in self._hours.items()}
        # Each coin's surface through so many hours. A walk only adds to it.
        self._closed: dict[str, tuple[int, Surface]] = {}

    def at(self, time: float, held: Iterable[str]) -> OptionMarket:
        """With the latest quote of each option `held`, and every quote of the last hour."""
        quotes: dict[str, OptionQuote] = {}
        surfaces, end = {}, round_up(math.ceil(time), HOUR)
        for coin, hours in self._hours.items():
            surface = self._through(coin, end - HOUR)
            forming = [each for each in hours.get(end, []) if each[1].time <= time]
            quotes |= dict(hours.get(end - HOUR, [])) | dict(forming)
            surfaces[coin] = _with_hour(surface, forming)
            if coin in self._indices:
                surfaces[coin] = replace(surfaces[coin], level=self._indices[coin].until(time))
        for symbol in held:
            known = self._by_symbol.get(symbol, [])
            if place := bisect_right(known, time, key=attrgetter("time")):
                quotes[symbol] = known[place - 1]
        stale = {
            symbol: f"the last quote of {symbol} is of {format_time(quote.time)}"
            for symbol, quote in quotes.items()
            if time - quote.time > STALE_AFTER
        }
        return OptionMarket(quotes, stale, surfaces)

    def _through(self, coin: str, end: int) -> Surface:
        count = bisect_right(self._ends[coin], end)
        done, surface = self._closed.get(coin, (0, Surface()))
        if done > count:
            done, surface = 0, Surface()
        for hour in self._ends[coin][done:count]:
            surface = _with_hour(surface, self._hours[coin][hour])
        self._closed[coin] = count, surface
        return surface


def _with_hour(surface: Surface, hour: _Hour) -> Surface:
    smile = smile_of(list(dict(hour).values())) if hour else None
    return surface.then(hour[-1][1].time, smile) if smile else surface
