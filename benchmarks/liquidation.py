"""How often the mark really touched the level at which liquidation had a given chance.

    python -m benchmarks.liquidation BARS MARKS [--horizons 1h,24h]

BARS and MARKS are folders of the same contracts' traded and mark-price bars. At each multiple of
the horizon, each contract is held alone, long and short, with the free margin at which the product
gives each chance. A ratio of 1 keeps the promise, and more is worse.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tailwatch.files.prices import read_prices
from tailwatch_engine import MonitorConfig, Portfolio, Position, Replay
from tailwatch_engine.core.times import parse_duration
from tailwatch_engine.data.bars import HIGH, LOW
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.liquidation import liquidation
from tailwatch_engine.risk.sampling import draws_for, simulate

CHANCES = (0.03, 0.01, 0.001)
# A move of under one deviation is never so rare, and need not be asked about.
LEAST_DEVIATIONS = 1


@dataclass(frozen=True)
class Touches:
    ratios: np.ndarray  # long and short, by chance
    forecasts: int


def touches(bars, marks, horizon, chances, draws=16_384):
    """A level of chance c was touched just when the real extreme's own chance was under c."""
    bar, end = next(iter(bars.values())).seconds, min(each.end for each in bars.values())
    config = MonitorConfig(
        symbols=tuple(bars), portfolios=(), horizons=(horizon,), finest_bar=bar, pairs=()
    )
    start = max(int(each.starts[0]) for each in bars.values()) + 300 * horizon
    given = []
    for forecast in Replay(config, bars).walk(start, end - horizon):
        if not (distribution := forecast.outlook):
            continue
        sample = simulate(distribution, draws_for(distribution, draws, 0))
        levels = dict.fromkeys(distribution.symbols, 1.0)
        for symbol, volatility in zip(distribution.symbols, distribution.volatility, strict=True):
            path = marks[symbol].between(forecast.time - bar, forecast.time + horizon)
            if len(path) <= horizon // bar:
                continue
            moves = path.values[1:] / path.close[0] - 1
            row = []
            for side, worst in ((1, -moves[:, LOW].min()), (-1, moves[:, HIGH].max())):
                book = Portfolio("held", (Position(symbol, side),), free_margin=worst)
                valuation = Valuation(book, levels, forecast.time, horizon)
                rare = worst > LEAST_DEVIATIONS * volatility
                row.append(liquidation(valuation, sample, None).chance if rare else 1)
            given.append(row)
    return Touches((np.array(given)[..., None] < chances).mean(axis=0) / chances, len(given))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bars", type=Path)
    parser.add_argument("marks", type=Path)
    parser.add_argument("--horizons", default="1h,24h")
    arguments = parser.parse_args()
    traded, marked = read_prices(arguments.bars), read_prices(arguments.marks)
    print("horizon  side   forecasts", *(f"{chance:6.1%}" for chance in CHANCES))
    for name in arguments.horizons.split(","):
        found = touches(traded, marked, parse_duration(name), CHANCES)
        for side, ratios in zip(("long", "short"), found.ratios, strict=True):
            print(f"{name:8} {side:6} {found.forecasts:9,}", *(f"{r:6.2f}" for r in ratios))
