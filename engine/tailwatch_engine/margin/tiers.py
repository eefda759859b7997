"""Bybit's two ladders: maintenance margin by position value, and collateral by quantity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats, floats


@dataclass(frozen=True)
class RiskTiers:
    """A contract's risk limits. Values are in the coin that it settles in."""

    limits: tuple[float, ...]  # the most value in each tier, ascending
    rates: tuple[float, ...]
    deductions: tuple[float, ...]
    leverages: tuple[float, ...] = ()  # the most that each tier allows; empty if unknown

    @classmethod
    def of(
        cls, limits: Sequence[float], rates: Sequence[float], given: Sequence[float | None] = ()
    ) -> Self:
        """A deduction that is not `given` is the one that makes the margin continuous."""
        deductions: list[float] = []
        for tier, rate in enumerate(rates):
            continuous = deductions[-1] + limits[tier - 1] * (rate - rates[tier - 1]) if tier else 0
            deductions.append((given[tier] if given else None) or continuous)
        return cls(tuple(limits), tuple(rates), tuple(deductions))

    @classmethod
    def flat(cls, rate: float) -> Self:
        return cls((0.0,), (rate,), (0.0,))

    def __post_init__(self) -> None:
        if not 0 < len(self.limits) == len(self.rates) == len(self.deductions):
            raise InputError("risk tiers need a limit, a rate and a deduction each")
        if not (_ascend(self.limits) and all(0 <= rate <= 1 for rate in self.rates)):
            raise InputError("risk tiers need limits that ascend, and rates from 0 to 1")

    def most_value(self, leverage: float) -> float:
        """Of a position at this leverage: the end of the last tier that allows it."""
        allowed = zip(self.limits, self.leverages, strict=False)
        ends = [limit for limit, most in allowed if most >= leverage]
        return max(ends, default=0.0) if self.leverages else math.inf

    def maintenance(self, value: Floats) -> Floats:
        """value · rate − deduction, of the tier that holds the value. The last has no end."""
        limits, rates, deductions = self._table
        tier = limits[:-1].searchsorted(value)
        return floats(value * rates[tier] - deductions[tier])

    @cached_property
    def steps(self) -> list[tuple[float, float, float]]:
        """For each tier, the value above which it starts, and what it adds to the last's terms."""
        _, rates, deductions = np.diff(self._table, prepend=0.0).tolist()
        return list(zip((-math.inf, *self.limits[:-1]), rates, deductions, strict=True))

    @cached_property
    def _table(self) -> Floats:
        return floats((self.limits, self.rates, self.deductions))


@dataclass(frozen=True)
class CollateralTiers:
    """How much of a coin counts as margin. With no tiers, none of it does."""

    starts: tuple[float, ...] = ()  # the quantity at which each ratio begins, ascending from 0
    ratios: tuple[float, ...] = ()

    @classmethod
    def flat(cls, ratio: float) -> Self:
        return cls((0.0,), (ratio,))

    def __post_init__(self) -> None:
        if len(self.starts) != len(self.ratios) or not _ascend(self.starts):
            raise InputError("collateral tiers need quantities that ascend, and a ratio for each")
        if not all(0 <= ratio <= 1 for ratio in self.ratios):
            raise InputError("a collateral ratio lies between 0 and 1")

    def counted(self, quantity: Floats) -> Floats:
        """In coins: each slice at its own ratio, and a debt in full."""
        counted, before = np.minimum(quantity, 0.0), 0.0
        for start, ratio in zip(self.starts, self.ratios, strict=True):
            counted += (ratio - before) * np.maximum(quantity - start, 0.0)
            before = ratio
        return counted


def _ascend(values: Sequence[float]) -> bool:
    return all(0 <= value < math.inf for value in values) and list(values) == sorted(values)
