"""Whether the two prices that make a spread are of the same moment.

When one leg's feed is behind, the coin's own move looks like a move of the spread, which is many
times the spread's usual size.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

from tailwatch_engine.data.price_filter import MOST_MARK_AGE, Quote
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.model.joint_model import Model

_MOST_APART = 2.0  # seconds between two quotes that count as simultaneous
# A leg's first prints after a gap are capped to its old price, until others confirm them.
_SETTLES_IN = MOST_MARK_AGE


class SpreadLegs:
    def __init__(self) -> None:
        # For each unsettled spread: since when their legs have been in step, if they are.
        self._in_step_since: dict[str, float | None] = {}

    def settled(
        self,
        forming: ReturnDistribution,
        model: Model,
        quotes: Mapping[str, Quote],
        missing: Collection[str],
    ) -> ReturnDistribution:
        """The `forming` bar's distribution, with each unsettled spread as at the last close."""
        if not (quotes and forming.spreads):
            return forming
        before, self._in_step_since, columns = self._in_step_since, {}, []
        for column in forming.spreads:
            legs = symbol, _ = forming.symbols[column], forming.symbols[forming.anchor(column)]
            times = [quotes[leg].time for leg in legs if leg in quotes] or [0.0]
            if any(leg in missing for leg in legs) or max(times) - min(times) > _MOST_APART:
                self._in_step_since[symbol] = None
            elif symbol in before:
                since = min(before[symbol] or min(times), min(times))
                if min(times) - since < _SETTLES_IN:
                    self._in_step_since[symbol] = since
            columns += [column] * (symbol in self._in_step_since)
        if not columns or forming.drift is None or model.drift is None:
            return forming
        volatility, drift = forming.volatility.copy(), forming.drift.copy()
        volatility[columns], drift[columns] = model.forecast[columns], model.drift[columns]
        return replace(forming, volatility=volatility, drift=drift)
