"""The bar that is still forming, read from quotes as if it had closed."""

import math
import statistics
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.data.bars import Panel
from tailwatch_engine.data.breaks import (
    ABSURD,
    LEAST_JUMP,
    Break,
    Restatement,
    mend_bar,
    noise,
    split_ratio,
)
from tailwatch_engine.data.history import History
from tailwatch_engine.data.price_filter import Quote
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.model.joint_model import Model

_MOST_BARS_UNSEEN = 1_000


@dataclass(frozen=True)
class FormingBar:
    distribution: ReturnDistribution  # given what each symbol has done since its last close
    prices: Floats
    splits: list[Break]  # that no closed bar shows yet


def read_forming_bar(
    model: Model,
    history: History,
    quotes: Mapping[str, Quote],
    missing: Collection[str],
    restatements: Mapping[str, Restatement],
) -> FormingBar:
    row = np.full((1, len(model.symbols), 3), np.nan)
    ratios, splits = np.ones(len(model.symbols)), []
    volatility = model.forecast if model.price_forecast is None else model.price_forecast
    for column, symbol in enumerate(model.symbols):
        closed = history.end - int(model.returns.age[column]) * history.seconds
        quote = quotes.get(symbol)
        if not quote or quote.time < closed:
            continue
        row[0, column] = (*quote.extremes_since(closed), quote.price)
        restated = restatements.get(symbol)
        expected = restated.ratio if restated and restated.explains(quote.time) else None
        last, usual = float(model.returns.price[column]), float(volatility[column])
        if ratio := _split_since(quote, closed, last, usual, expected):
            ratios[column] = ratio
            mend_bar(row[0, column], ratio)
            splits.append(Break(symbol, closed, history.seconds, ratio, ratio != expected))
    prices = np.where(np.isnan(row[0, :, 2]), model.returns.price, row[0, :, 2])
    if unseen := _bars_unseen(history, quotes, missing):
        # Else a move that took all of those bars would be read as one bar's, and as a crash.
        model = model.copy()
        model.update(Panel(history.end, history.seconds, np.full((unseen, *row.shape[1:]), np.nan)))
    start = history.end + unseen * history.seconds
    forming = Panel(start, history.seconds, row, ratios[None] if splits else None)
    return FormingBar(model.distribution(forming if quotes else None, missing), prices, splits)


def _split_since(
    quote: Quote, closed: int, last: float, usual: float, expected: float | None
) -> float | None:
    """A crash passes through the prices in between, and a split does not."""
    jump = math.log(quote.price / last)
    if abs(jump) < LEAST_JUMP or not (ratio := split_ratio(jump, usual, expected)):
        return None
    if ratio == expected:
        return ratio
    seen = np.log([price for start, *both in quote.minutes if start >= closed for price in both])
    apart = np.minimum(np.abs(seen - math.log(last)), np.abs(seen - math.log(quote.price)))
    return ratio if abs(jump) >= ABSURD * usual and (apart <= noise(jump, usual)).all() else None


def _bars_unseen(history: History, quotes: Mapping[str, Quote], missing: Collection[str]) -> int:
    """The bars that are well over, by the quotes' time, but have not come for any symbol.

    After an outage the stale symbols must not outvote the first that is back.
    """
    live = [quote for symbol, quote in quotes.items() if symbol not in missing]
    now = statistics.median_low([quote.time for quote in live or quotes.values()] or [0])
    return int(min(max((now - history.end) / history.seconds - 0.5, 0), _MOST_BARS_UNSEEN))
