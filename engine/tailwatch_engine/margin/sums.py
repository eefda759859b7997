"""Many positions' gains and maintenance margins at once, as matrix products."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.margin.holdings import Contract, Marks, OptionPosition, short_option_margin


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
        contracts: Sequence[Contract],
        options: Sequence[OptionPosition],
    ) -> None:
        rows = {symbol: row for row, symbol in enumerate(symbols)}
        self._inverse = [each for each in contracts if each.is_inverse]
        self._linear = linear = [each for each in contracts if not each.is_inverse]
        self._rows = np.array([rows[each.symbol] for each in linear], np.int64)
        self._sizes = floats([each.size for each in linear])
        self._net = np.bincount(self._rows, self._sizes, len(rows))
        self._cost = float(self._sizes @ [each.entry for each in linear])
        self._closing_fees = sum(each.closing_fee for each in contracts)
        self._options = np.zeros(len(rows))
        for each in options:
            self._options[rows[each.symbol]] += each.size
        self._shorts = [
            (rows[o.underlying], rows[o.symbol], -o.size) for o in options if o.size < 0
        ]

    def gain(self, marks: MarkTable, *, with_options: bool) -> Floats:
        gain = (self._net + with_options * self._options) @ marks.array - self._cost
        return floats(sum((each.gain(marks[each.symbol]) for each in self._inverse), gain))

    def maintenance(self, marks: MarkTable) -> Floats:
        """A linear contract that stays in one tier in every scenario is linear in its mark."""
        ends = floats([marks.array.min(axis=1), marks.array.max(axis=1)])[:, self._rows]
        values, apart = (np.abs(self._sizes) * ends).T.tolist(), [*self._inverse]
        slopes, constant = np.zeros(len(marks)), self._closing_fees
        for each, row, (least, most) in zip(self._linear, self._rows.tolist(), values, strict=True):
            if (tier := each.tiers.tier_of(least)) != each.tiers.tier_of(most):
                apart.append(each)
                continue
            slopes[row] += abs(each.size) * each.tiers.rates[tier]
            constant -= each.tiers.deductions[tier]
        needed = slopes @ marks.array + constant
        if self._shorts:
            indices, options, sizes = map(list, zip(*self._shorts, strict=True))
            needed += sizes @ short_option_margin(marks.array[indices], marks.array[options])
        return floats(sum((each.maintenance(marks[each.symbol]) for each in apart), needed))
