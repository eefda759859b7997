"""What a portfolio holds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from tailwatch_engine.errors import InputError
from tailwatch_engine.numeric import Floats


@dataclass(frozen=True)
class Position:
    """A linear holding, negative when short: `size` coins, or a fixed `notional` in dollars."""

    symbol: str
    size: float = 0.0
    notional: float = 0.0
    mark: float | None = None  # the price at which its portfolio's margin was last known

    @classmethod
    def inverse(
        cls, symbol: str, dollars: float, entry: float | None = None, mark: float | None = None
    ) -> Self:
        """Q dollars of an inverse contract gain Q·(P/E − 1) dollars, as Q/E coins would.

        Without the entry price E, it is taken to be the present one. The coin that backs the
        contract is a position of its own.
        """
        return cls(symbol, dollars / entry, mark=mark) if entry else cls(symbol, 0.0, dollars, mark)

    def __post_init__(self) -> None:
        if not math.isfinite(self.size + self.notional):
            raise InputError(f"the position in {self.symbol} is not a finite number")

    def exposure(self, price: float) -> float:
        """The dollars gained on a move of +100%. The gain on any move is in exact proportion."""
        return self.size * price + self.notional

    def gain(self, price: float) -> float:
        """The dollars gained from its mark to this price. With no mark there is no gain to tell."""
        return (self.size + self.notional / self.mark) * (price - self.mark) if self.mark else 0.0


@dataclass(frozen=True)
class Portfolio:
    name: str
    positions: tuple[Position, ...]
    reverse_loss: float | None = None  # for reverse stress; by default a tenth of gross exposure
    free_margin: float | None = None  # equity less maintenance margin, at the positions' marks

    @classmethod
    def of_weights(cls, weights: Mapping[str, float], name: str = "book") -> Self:
        return cls(name, tuple(Position(symbol, notional=w) for symbol, w in weights.items()))

    @cached_property
    def symbols(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(position.symbol for position in self.positions))

    def exposures(self, symbols: Sequence[str], prices: Floats) -> Floats:
        """Dollars in each of `symbols`, which must include all that are held."""
        exposures, levels = [0.0] * len(symbols), np.asarray(prices).tolist()
        columns = {symbol: column for column, symbol in enumerate(symbols)}
        for position in self.positions:
            column = columns[position.symbol]
            exposures[column] += position.exposure(levels[column])
        return np.array(exposures)

    def free_margin_at(self, symbols: Sequence[str], prices: Floats) -> float | None:
        if self.free_margin is None:
            return None
        gains = (p.gain(prices[symbols.index(p.symbol)]) for p in self.positions)
        return self.free_margin + float(sum(gains))
