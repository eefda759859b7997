"""The bar that is still forming, read from quotes as if it had closed."""

import statistics
from collections.abc import Collection, Mapping

import numpy as np

from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.data.bars import Panel
from tailwatch_engine.data.history import History
from tailwatch_engine.data.price_filter import Quote
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.model.joint_model import Model

_MOST_BARS_UNSEEN = 1_000


def read_forming_bar(
    model: Model, history: History, quotes: Mapping[str, Quote], missing: Collection[str]
) -> tuple[ReturnDistribution, Floats]:
    """The distribution, given what each symbol has done since its last close; and prices now."""
    row = np.full((1, len(model.symbols), 3), np.nan)
    for column, symbol in enumerate(model.symbols):
        closed = history.end - int(model.returns.age[column]) * history.seconds
        quote = quotes.get(symbol)
        if quote and quote.time >= closed:
            row[0, column] = (*quote.extremes_since(closed), quote.price)
    prices = np.where(np.isnan(row[0, :, 2]), model.returns.price, row[0, :, 2])
    if unseen := _bars_unseen(history, quotes, missing):
        # Else a move that took all of those bars would be read as one bar's, and as a crash.
        model = model.copy()
        model.update(Panel(history.end, history.seconds, np.full((unseen, *row.shape[1:]), np.nan)))
    forming = Panel(history.end + unseen * history.seconds, history.seconds, row)
    return model.distribution(forming if quotes else None), prices


def _bars_unseen(history: History, quotes: Mapping[str, Quote], missing: Collection[str]) -> int:
    """The bars that are well over, by the quotes' time, but have not come for any symbol.

    After an outage the stale symbols must not outvote the first that is back.
    """
    live = [quote for symbol, quote in quotes.items() if symbol not in missing]
    now = statistics.median_low([quote.time for quote in live or quotes.values()] or [0])
    return int(min(max((now - history.end) / history.seconds - 0.5, 0), _MOST_BARS_UNSEEN))
