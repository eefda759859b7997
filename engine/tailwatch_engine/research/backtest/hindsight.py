"""What prices and books really did after each forecast."""

import math
from collections.abc import Mapping

import numpy as np

from tailwatch_engine.core.numeric import Floats, Ints
from tailwatch_engine.core.times import round_down, round_up
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.data.breaks import all_mended
from tailwatch_engine.model.rolling.schedule import Schedule
from tailwatch_engine.monitor.quote_history import QuoteHistory
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.realised import options_held, realised_loss
from tailwatch_engine.risk.results import PortfolioRisk


class Realised:
    """What the prices really did over each horizon. NaN where a close is absent.

    This is hindsight, so their breaks are all mended.
    """

    def __init__(self, bars: Mapping[str, Bars], schedule: Schedule, end: int) -> None:
        self._bars, breaks = all_mended(bars)
        self.breaks = [each for each in breaks if each.start < end]
        self._schedule, self._end = schedule, end
        self.symbols, horizon = tuple(sorted(bars)), schedule.horizon
        first = round_up(
            min(int(series.starts[0]) + series.seconds for series in bars.values()), horizon
        )
        times = np.arange(first, max(end, first) + 1, horizon)
        # Every whole horizon in the data, history included, with a column for each symbol.
        self.starts: Ints = times[:-1]
        self.prices = self._closes(times)  # at each start, and at the last horizon's end
        self.moves: Floats = self.prices[1:] / self.prices[:-1] - 1

    def prices_around(self, time: int) -> Floats | None:
        """Two rows: the last closes by `time`, and those a horizon later. None if yet to come."""
        row = int(self.starts.searchsorted(time))
        if row < len(self.starts) and self.starts[row] == time:
            return self.prices[row : row + 2]
        start = round_down(time, self._schedule.bar)
        end = start + self._schedule.horizon
        return self._closes(np.array([start, end])) if end <= self._end else None

    def after(self, time: int) -> Floats | None:
        """The moves over the horizon that starts at `time`."""
        prices = self.prices_around(time)
        return None if prices is None else prices[1] / prices[0] - 1

    def loss(self, market: Market, risk: PortfolioRisk, quotes: QuoteHistory | None) -> float:
        """Over the horizon from that market's time. NaN if unknown, or if nothing was held."""
        time, horizon = int(market.time), market.horizon
        prices = self.prices_around(time)
        if prices is None or not risk.measures[0].contributions:
            return math.nan
        start, end = (dict(zip(self.symbols, row, strict=True)) for row in prices.tolist())
        # The book's sizes are in the units of its own time, and these prices in the latest.
        units = {s: market.prices.get(s, price) / price for s, price in start.items()}
        start, end = ({s: price * units[s] for s, price in row.items()} for row in (start, end))
        if quotes and (held := options_held([risk])):
            then = time + horizon
            end |= quotes.at(then, held).marks(held, then, end) | {
                symbol: option.payoff(self._close_by(option.underlying, option.expiry))
                for symbol, option in held.items()
                if option.expiry <= then
            }
        loss = realised_loss(risk.exposures, risk.positions, start, end, time, horizon)
        if loss is None:
            return math.nan
        # A proxy that follows another symbol is already in `exposures`, as that symbol.
        alone = {s: each for s, each in risk.proxied.items() if not each.follows}
        return loss - sum(each.dollars * (end[s] / start[s] - 1) for s, each in alone.items())

    def _close_by(self, symbol: str, time: int) -> float:
        bars = self._bars[symbol]
        return float(bars.closes_at(np.array([round_down(time, bars.seconds)]))[0])

    def _closes(self, times: Ints) -> Floats:
        return np.column_stack([self._bars[symbol].closes_at(times) for symbol in self.symbols])
