"""Symbols' returns on their common bars, filtered through GARCH: where the batch studies start."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np
from scipy import special

from tailwatch_engine.core.errors import FitError, InputError
from tailwatch_engine.core.numeric import Flags, Floats, Ints
from tailwatch_engine.core.times import DAY
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.model.marginals.garch import Garch, GarchFilter, InnovationFamily, fit_garch
from tailwatch_engine.model.marginals.innovations import Innovations

MIN_RETURNS = 100

_LONGEST_HOLIDAY = 10


def unbroken(starts: Ints, bar: int) -> Flags:
    """Whether each bar but the first follows the last. In daily data a holiday is no gap."""
    return np.diff(starts) <= (bar if bar < DAY else _LONGEST_HOLIDAY * bar)


@dataclass(frozen=True)
class FilteredSample:
    """Arrays have a row for each return, and a column for each symbol."""

    symbols: tuple[str, ...]
    times: Ints  # the start of the bar that ends each return
    marginals: tuple[Garch, ...]
    volatility: Floats
    residuals: Floats
    innovations: Innovations

    @property
    def uniforms(self) -> Floats:
        return np.asarray(special.ndtr(self.innovations.to_scores(self.residuals)))

    @classmethod
    def of(
        cls, bars: Mapping[str, Bars], innovations: InnovationFamily = "t", asymmetric: bool = False
    ) -> Self:
        times, returns = common_returns(bars)
        marginals = []
        for symbol, column in zip(bars, returns.T, strict=True):
            try:
                marginals.append(
                    fit_garch(column, asymmetric=asymmetric, innovations=innovations, mean=True)
                )
            except FitError as error:
                raise FitError(f"{symbol}: {error}") from None
        volatility = np.sqrt(GarchFilter(marginals, 1).variances(returns)[:-1])
        mu, nu, skew = np.array([(g.mu, g.nu, g.skew) for g in marginals]).T
        residuals = (returns - mu) / volatility
        return cls(
            tuple(bars),
            times,
            tuple(marginals),
            volatility,
            residuals,
            Innovations.skewed_t(nu, skew),
        )


def common_returns(bars: Mapping[str, Bars]) -> tuple[Ints, Floats]:
    """The start of the bar that ends each log-return, and the returns, a column for each symbol.

    Returns across a gap are dropped, and so are rows in which nothing moved.
    """
    times = reduce(np.intersect1d, (series.starts[series.traded] for series in bars.values()))
    if len(times) <= MIN_RETURNS:
        raise InputError(
            f"the series is too short: {', '.join(bars)} have {len(times)} traded bars in "
            f"common, and over {MIN_RETURNS} are needed"
        )
    closes = np.column_stack([series.closes_at(times + series.seconds) for series in bars.values()])
    returns = np.diff(np.log(closes), axis=0)
    for symbol, column in zip(bars, returns.T, strict=True):
        if np.ptp(column) < 1e-12:
            raise InputError(f"{symbol} is constant, so it has no distribution to fit")
    bar = max(series.seconds for series in bars.values())
    kept = unbroken(times, bar) & returns.any(axis=1)
    times, returns = times[1:][kept], returns[kept]
    if len(times) < MIN_RETURNS:
        raise InputError(f"the series is too short: it has {len(times)} returns between its gaps")
    return times, returns
