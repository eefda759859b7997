"""One symbol's bars, as they would have looked at any moment while they formed."""

import numpy as np

from tailwatch.core.market_data import Candle
from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.data.bars import CLOSE, HIGH, LOW, OPEN, VOLUME, Bars

# A bar goes from its open to one extreme, to the other, and to its close, at these shares of it.
_TURNS = np.array([0.0, 0.3, 0.65, 0.95])


class Playback:
    def __init__(self, bars: Bars) -> None:
        self.bars = bars

    def serves(self, seconds: int) -> bool:
        return seconds % self.bars.seconds == 0

    def prints(self, after: float, until: float) -> list[tuple[float, float]]:
        """(time, price) at each turn after `after`, and at `until`. Tradeless bars have none."""
        seconds = self.bars.seconds
        bars = self.bars.between(
            int(after // seconds) * seconds, int(until // seconds + 1) * seconds
        )
        prints = []
        for start, row in zip(bars.starts[bars.traded], bars.values[bars.traded], strict=True):
            times, prices = start + seconds * _TURNS, _route(row)
            prints += [
                (t, p)
                for t, p in zip(times.tolist(), prices.tolist(), strict=True)
                if after < t < until
            ]
            if start <= until < start + seconds:
                prints.append((until, float(np.interp(until, times, prices))))
        return prints

    def candles(self, seconds: int, first: int, last: int, now: float) -> list[Candle]:
        """Those that start from `first` to `last`, the unfinished one as it stands at `now`."""
        base = self.bars.seconds
        bars = self.bars.between(first, min(last + seconds, int(now // base + 1) * base))
        if not len(bars):
            return []
        values = np.nan_to_num(bars.values, nan=1.0)  # a file may have no volume
        if bars.end > now:
            share, route = 1 - (bars.end - now) / base, _route(values[-1])
            seen = np.append(route[share >= _TURNS], np.interp(share, _TURNS, route))
            values[-1] = route[0], seen.max(), seen.min(), seen[-1], values[-1, VOLUME] * share
        merged = Bars(base, bars.starts, values).merged(seconds)
        return [
            Candle(start * 1000, *[*row, start + seconds <= now])
            for start, row in zip(merged.starts.tolist(), merged.values.tolist(), strict=True)
        ]


def _route(row: Floats) -> Floats:
    """A bar that rises dips first, and one that falls peaks first."""
    close = row[CLOSE]
    extremes = (row[LOW], row[HIGH]) if close >= row[OPEN] else (row[HIGH], row[LOW])
    return np.array([row[OPEN], *extremes, close])
