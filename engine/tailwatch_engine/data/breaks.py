"""Breaks in a series of prices: splits, redenominations, and absurd closes that are undone.

A break is a large jump out of a calm market, after which the market is calm again. A crash builds
up, overshoots, and leaves turmoil behind it. A verdict uses only the bars that it is given, and
can change for two bars after the jump.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.numeric import Floats, Ints
from tailwatch_engine.core.times import DAY, format_time
from tailwatch_engine.data.bars import CLOSE, HIGH, OPEN, Bars

LEAST_JUMP = math.log(1.2)  # a little under the smallest split in use, five for four
BARS_TO_SETTLE = 2

_CONTEXT, _LEAST_CONTEXT = 24, 3  # the bars before a jump that show the usual range
ABSURD = 8  # a jump is at least this many usual ranges
_BUILD_UP = 1 / 4  # of the jump, which neither of the two bars before it may reach
_CALM, _CALM_SHARE = 5, 1 / 20  # a calm bar is within this many usual ranges, or this of the jump
# Prices match within this many usual ranges, but at least 2%, and at most this share of the jump.
_NOISE, _LEAST_NOISE, _MOST_NOISE = 3, 0.02, 1 / 8
_ANY_RATIO_FROM = math.log(5)  # a redenomination may have any ratio, if no price lay in between
_ROUND_RATIOS = (2, 3, 4, 5, 6, 7, 8, 12, 15, 20, 25, 30, 40, 50, 200, 250, 500)
_RATIOS = (*_ROUND_RATIOS, *(10**power for power in range(1, 10)))
_HIGH, _LOW, _CLOSE = range(3)


@dataclass(frozen=True)
class Restatement:
    """An account's position was restated, so its price is to be multiplied by `ratio`."""

    time: int
    ratio: float

    def explains(self, time: float) -> bool:
        return abs(time - self.time) <= DAY


@dataclass(frozen=True)
class Break:
    symbol: str
    start: int  # of its bar
    seconds: int
    ratio: float | None  # of new prices to old; None for an absurd close
    provisional: bool = False  # no later bar has confirmed it yet

    @property
    def kind(self) -> str:
        return "absurd_close" if self.ratio is None else "split"

    def is_same_as(self, other: "Break") -> bool:
        """The same event, perhaps seen in bars of another size."""
        apart = abs(self.start - other.start) > max(self.seconds, other.seconds)
        return (self.symbol, self.ratio) == (other.symbol, other.ratio) and not apart

    def __str__(self) -> str:
        when = format_time(self.start)
        if self.ratio is None:
            return f"{self.symbol} had an absurd close in the bar of {when}, which is left out"
        terms = f"{1 / self.ratio:.6g} for 1" if self.ratio < 1 else f"1 for {self.ratio:.6g}"
        verb = "seems to have been" if self.provisional else "was"
        return f"{self.symbol} {verb} split or redenominated, {terms}, in the bar of {when}"


def split_ratio(jump: float, usual: float, expected: float | None) -> float | None:
    """The split that explains a jump in the log price, where bars have this usual range."""
    ratios = [expected] if expected else []
    ratios += [float(ratio) if jump > 0 else 1 / ratio for ratio in _RATIOS]
    nearest = min(ratios, key=lambda ratio: abs(math.log(ratio) - jump))
    return nearest if abs(math.log(nearest) - jump) <= noise(jump, usual) else None


def noise(jump: float, usual: float) -> float:
    """How far apart two log prices may be, and still count as the same."""
    return min(max(_NOISE * usual, _LEAST_NOISE), _MOST_NOISE * abs(jump))


def find_breaks(
    symbol: str, seconds: int, starts: Ints, prices: Floats, restated: Restatement | None = None
) -> list[Break]:
    """`prices` has the high, low and close of each bar that traded."""
    logs = np.log(prices)
    before = np.append(logs[:1, _CLOSE], logs[:-1, _CLOSE])
    ranges = np.maximum(logs[:, _HIGH], before) - np.minimum(logs[:, _LOW], before)
    found = []
    for row in np.flatnonzero(np.abs(logs[:, _CLOSE] - before) >= LEAST_JUMP).tolist():
        if row < _LEAST_CONTEXT or ranges[row] < LEAST_JUMP:  # the second undid an absurd close
            continue
        start = int(starts[row])
        expected = restated.ratio if restated and restated.explains(start) else None
        jump = _Jump(logs[row:] - before[row], ranges[max(row - _CONTEXT, 0) : row], ranges[row:])
        if jump.is_undone():
            found.append(Break(symbol, start, seconds, None))
            ranges[row : row + 2] = jump.usual
        elif ratio := jump.ratio(expected):
            unconfirmed = row == len(starts) - 1 and ratio != expected
            found.append(Break(symbol, start, seconds, ratio, unconfirmed))
            ranges[row] = jump.usual
    return found


class _Jump:
    def __init__(self, logs: Floats, earlier: Floats, ranges: Floats) -> None:
        """`logs` are over the close before it. They and `ranges` start at its bar."""
        self._logs, self._ranges = logs[: BARS_TO_SETTLE + 1], ranges
        self._size = float(logs[0, _CLOSE])
        self.usual = float(np.median(earlier))
        size, self._before = abs(self._size), float(earlier[-2:].max())
        self._sudden = size >= ABSURD * self.usual and self._before < _BUILD_UP * size
        self._calm = max(_CALM * self.usual, _CALM_SHARE * size)

    def is_undone(self) -> bool:
        if not self._sudden or len(self._logs) < 2:
            return False
        back = abs(self._logs[1, _CLOSE]) <= max(_NOISE * self.usual, _CALM_SHARE * abs(self._size))
        return bool(back and (self._ranges[2:3] <= self._calm).all())

    def ratio(self, expected: float | None) -> float | None:
        ratio = split_ratio(self._size, self.usual, expected)
        if ratio and ratio == expected:
            return ratio
        high, low, close = self._logs[0].tolist()
        overshoot = close - low if close < 0 else high - close
        if not self._sudden or overshoot > noise(close, self.usual):
            return None
        # A kline may open at the last close, and so span a jump in which nothing traded.
        gapped = high - low < _MOST_NOISE * abs(close)
        if ratio and gapped and high > low:
            return ratio
        if len(self._logs) == 1:
            return ratio if ratio and self._is_plain_at_once(ratio, overshoot) else None
        if self._ranges[1] > self._calm:
            return None
        return ratio or (math.exp(close) if gapped and abs(close) >= _ANY_RATIO_FROM else None)

    def _is_plain_at_once(self, ratio: float, overshoot: float) -> bool:
        """With no later bar to go by, any doubt makes it a crash, which is the cautious reading."""
        high, low, close = self._logs[0].tolist()
        if high == low and abs(math.log(ratio)) < _ANY_RATIO_FROM:  # a close alone says too little
            return False
        exact = max(abs(math.log(ratio) - close), overshoot) <= _LEAST_NOISE
        return exact and self._before <= _CALM * self.usual


def mend_bar(prices: Floats, ratio: float) -> None:
    """Restate a split's bar in the new units, in place. Its close is last."""
    old = np.abs(np.log(prices * ratio / prices[-1])) < np.abs(np.log(prices / prices[-1]))
    prices[old] *= ratio
    prices[-3], prices[-2] = prices.max(), prices.min()


def breaks_in(symbol: str, bars: Bars) -> list[Break]:
    traded = bars.traded
    return find_breaks(
        symbol, bars.seconds, bars.starts[traded], bars.values[traded, HIGH : CLOSE + 1]
    )


def all_mended(bars: Mapping[str, Bars]) -> tuple[dict[str, Bars], list[Break]]:
    """Each series with all of its breaks `mended`, and the breaks."""
    found = {symbol: breaks_in(symbol, series) for symbol, series in bars.items()}
    whole = {symbol: mended(series, found[symbol]) for symbol, series in bars.items()}
    return whole, [each for breaks in found.values() for each in breaks]


def mended(bars: Bars, breaks: Sequence[Break]) -> Bars:
    """In the latest units, and less absurd closes. This uses hindsight, so no forecast may."""
    values, kept = bars.values.copy(), np.ones(len(bars), bool)
    for each in breaks:
        row = int(bars.starts.searchsorted(each.start))
        if each.ratio:
            values[:row, OPEN : CLOSE + 1] *= each.ratio
            mend_bar(values[row, OPEN : CLOSE + 1], each.ratio)
        else:
            after = row + 1 + int(bars.traded[row + 1 :].argmax())
            kept[row:after], values[after, OPEN:CLOSE] = False, values[after, CLOSE]
    return Bars(bars.seconds, bars.starts[kept], values[kept])
