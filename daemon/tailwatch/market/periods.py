"""One symbol's bars through a past period, over REST."""

from tailwatch.bybit.rest import BAR_SIZES, PAGE_ROWS, Rest
from tailwatch.core.market_data import Candle
from tailwatch_engine.core.times import round_down, round_up
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.risk.periods import Period


def path_bar(period: Period, finest: int) -> int:
    """The shortest size of bar at which the period fits in one page, or else the longest."""
    sizes = [size for size in BAR_SIZES if size % finest == 0]
    return next((x for x in sizes if period.end - period.start < PAGE_ROWS * x), sizes[-1])


async def fetch_bars(rest: Rest, period: Period, key: str, finest: int) -> Bars:
    """Its closed bars, from the one that ends at the period's start.

    A long period has the `finest` bars only at its ends. Between those, each `path_bar` is given as
    if it were the first of its finest bars, so that merging them to that size gives the path.
    """

    async def closed(size: int, start: int, end: int) -> dict[int, Candle]:
        return {
            candle.start // 1000: candle
            async for page, now in rest.kline_pages(key, size, start, end - size)
            for candle in page
            if candle.start + 1000 * size <= now and candle.start % (1000 * size) == 0
        }

    before, bar = period.start - finest, path_bar(period, finest)
    if bar == finest:
        found = await closed(finest, before, period.end)
    else:
        first, last = round_up(period.start, bar), round_down(period.end - finest, bar)
        found = await closed(finest, before, first) | await closed(finest, last, period.end)
        if found.keys() >= {before, period.end - finest}:
            found |= await closed(bar, first, last)
    candles = [found[start] for start in sorted(found)]
    return Bars.of(
        finest,
        sorted(found),
        [candle.close for candle in candles],
        high=[candle.high for candle in candles],
        low=[candle.low for candle in candles],
        volume=[candle.volume for candle in candles],
    )
