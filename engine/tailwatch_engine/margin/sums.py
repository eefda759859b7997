"""Many positions' gains and maintenance margins at once, in every scenario."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from tailwatch_engine.core.denomination import LINEAR
from tailwatch_engine.core.numeric import Floats, floats, kernel
from tailwatch_engine.margin.holdings import (
    FuturesPosition,
    Marks,
    OptionPosition,
    short_option_margin,
)


class MarkTable(Mapping[str, Floats]):
    """Marks as one array, with the shape (symbols, scenarios)."""

    def __init__(self, symbols: tuple[str, ...], array: Floats) -> None:
        self.symbols, self.array = symbols, array

    @classmethod
    def of(cls, symbols: tuple[str, ...], marks: Marks) -> "MarkTable":
        if isinstance(marks, MarkTable) and marks.symbols == symbols:
            return marks
        rows = np.broadcast_arrays(*(marks[symbol] for symbol in symbols))
        return cls(symbols, floats(rows) if symbols else np.empty((0, 1)))

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {symbol: row for row, symbol in enumerate(self.symbols)}

    def __getitem__(self, symbol: str) -> Floats:
        return floats(self.array[self._rows[symbol]])

    def __iter__(self) -> Iterator[str]:
        return iter(self.symbols)

    def __len__(self) -> int:
        return len(self.symbols)


class PositionSums:
    """The positions that settle in one coin. Its marks are a table of these `symbols`."""

    def __init__(
        self,
        symbols: Sequence[str],
        contracts: Sequence[FuturesPosition],
        options: Sequence[OptionPosition],
    ) -> None:
        rows = {symbol: row for row, symbol in enumerate(symbols)}
        # Linear contracts are summed as one, which is far quicker.
        linear = [each for each in contracts if each.unit == LINEAR]
        self._others = [each for each in contracts if each.unit != LINEAR]
        places = np.array([rows[each.symbol] for each in linear], np.int64)
        sizes = floats([each.size for each in linear])
        self._net = np.bincount(places, sizes, len(rows))
        self._cost = float(sizes @ [each.entry for each in linear])
        self._steps = floats(
            [
                (rows[c.symbol], abs(c.size), start, c.share * rate, c.share * deduction)
                for c in linear
                for start, rate, deduction in c.tiers.steps
            ]
        ).reshape(-1, 5)
        self._closing_fees = sum(each.closing_fee for each in contracts)
        self._options = np.zeros(len(rows))
        for each in options:
            self._options[rows[each.symbol]] += each.size
        self._shorts = floats(
            [
                (rows[o.underlying], rows[o.symbol], -o.size, o.surcharge)
                for o in options
                if o.size < 0
            ]
        ).reshape(-1, 4)

    def gain(self, marks: MarkTable, *, with_options: bool) -> Floats:
        gain = (self._net + with_options * self._options) @ marks.array - self._cost
        return floats(sum((each.gain(marks[each.symbol]) for each in self._others), gain))

    def maintenance(self, marks: MarkTable) -> Floats:
        array = floats(marks.array)
        needed = _maintenance(array, array.max(axis=1), self._steps, self._shorts)
        others = (each.maintenance(marks[each.symbol]) for each in self._others)
        return floats(sum(others, needed + self._closing_fees))


@kernel
def _maintenance(marks: Floats, highest: Floats, steps: Floats, shorts: Floats) -> Floats:
    """Of the linear contracts, tier by tier as far as any scenario reaches, and short options."""
    needed = np.zeros(marks.shape[1])
    for step in steps:
        row, size, start, rate, deduction = int(step[0]), step[1], step[2], step[3], step[4]
        mark = marks[row]
        for j in range(needed.size if size * highest[row] > start else 0):
            value = size * mark[j]
            needed[j] += value * rate - deduction if value > start else 0.0
    for short in shorts:
        index, mark, size = marks[int(short[0])], marks[int(short[1])], short[2]
        for j in range(needed.size):
            needed[j] += size * (short_option_margin(index[j], mark[j]) + short[3] * index[j])
    return needed
