"""A past period's bars, from a venue whose replies are odd."""

import numpy as np

from tailwatch.core.market_data import Candle
from tailwatch.market.periods import fetch_bars
from tailwatch_engine.risk.periods import Period


class Venue:
    def __init__(self, starts, now):
        self.candles, self.now, self.asked = (
            [Candle(1000 * t, 1, 2, 1, 1, 1) for t in starts],
            now,
            0,
        )

    async def kline_pages(self, key, seconds, start, end):
        self.asked += 1
        yield [each for each in self.candles if start <= each.start / 1000 <= end], 1000 * self.now


async def test_candles_that_are_repeated_off_the_grid_or_unfinished_are_left_out():
    bars = await fetch_bars(Venue([180, 120, 120, 90, 0, 60], now=239), Period(60, 240), "X", 60)
    assert np.array_equal(bars.starts, [0, 60, 120])


async def test_a_period_of_centuries_with_no_price_at_an_end_costs_two_requests():
    venue = Venue([0], now=100)
    assert (len(await fetch_bars(venue, Period(60, 60 * 10**9), "X", 60)), venue.asked) == (1, 2)
