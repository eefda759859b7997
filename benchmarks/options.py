"""The CPU time of one refresh of an option book, on one core.

    python -m benchmarks.options [--options 200]

The options are on two coins, beside ten perpetuals, with margin and a crash scenario, at three
horizons. A plain refresh works out everything but the ladder and reverse stress. One horizon's are
then added. The daemon's refresh is shorter than either, since it leaves stress to the slow pass.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.timing import TEN_MAJORS, in_turns, prices
from tailwatch.books.book import Book
from tailwatch.books.margin.models import margin_model
from tailwatch.core.contracts import Contract
from tailwatch.market.margin_tiers import Tiers
from tailwatch.settings.books import Holding
from tailwatch.simulator.options import expiries, option_name
from tailwatch_engine import (
    MonitorConfig,
    OptionMarket,
    OptionQuote,
    Portfolio,
    Replay,
    Scenario,
    Shock,
)
from tailwatch_engine.core.times import DAY, HOUR
from tailwatch_engine.model.implied.dynamics import MOST_POINTS, ImpliedSeries
from tailwatch_engine.risk.options import Surface

HORIZONS = (HOUR, 4 * HOUR, DAY)


def book_and_quotes(closes, count, now, rng):
    holdings = [Holding(symbol=s, size=rng.normal(0, 1e5) / price) for s, price in closes.items()]
    quotes = {}
    while len(quotes) < count:
        coin = ("BTC", "ETH")[len(quotes) % 2]
        price = closes[f"{coin}USDT"]
        strike = float(f"{price * np.exp(rng.normal(0, 0.15)):.2g}")
        key = (
            f"option:{option_name(coin, rng.choice(expiries(now)), strike, rng.choice(['C', 'P']))}"
        )
        if key not in quotes:
            quotes[key] = OptionQuote(
                Contract.of(key).option, now, price, price, rng.uniform(0.4, 0.7)
            )
            holdings.append(Holding(symbol=key, size=rng.normal(0, 1e5) / price))
    marks = closes | dict.fromkeys(quotes, 1.0)
    book = Book("settings", tuple(holdings), 5e6, 1e5, marks)
    margin = margin_model(book, Tiers(), (), closes).account
    return Portfolio("book", book.positions, margin=margin), quotes


def main(count):
    bars, rng = prices(TEN_MAJORS), np.random.default_rng(0)
    now = min(each.end for each in bars.values())
    closes = {symbol: float(each.between(0, now).close[-1]) for symbol, each in bars.items()}
    crash = Scenario("crash", HOUR, (Shock("BTCUSDT", -0.15),))
    config = MonitorConfig(
        symbols=tuple(bars), portfolios=(), horizons=HORIZONS, scenarios=(crash,), finest_bar=HOUR
    )
    replay = Replay(config, bars)
    replay.advance_to(now)
    times = now - HOUR * np.arange(MOST_POINTS)[::-1] * 1.0
    series = ImpliedSeries(times, *rng.normal(0, 0.005, (2, MOST_POINTS)).cumsum(axis=1))
    monitor, surfaces = replay.monitor, dict.fromkeys(("BTC", "ETH"), Surface(series, series))
    print("options  plain refresh  with a ladder")
    for held in (0, count // 10, count):
        portfolio, quotes = book_and_quotes(closes, held, now, rng)
        monitor.reconfigure(replace(config, portfolios=(portfolio,)))
        monitor.quote_options(OptionMarket(quotes, surfaces=surfaces))
        assert all(h.portfolios[0].liquidation for h in monitor.snapshot().horizons)
        kinds = (partial(monitor.snapshot, explore=each, watch=True) for each in (False, [DAY]))
        print(f"{held:7}", *(f"{seconds:12.3f} s" for seconds in in_turns(9, *kinds)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--options", type=int, default=200)
    main(parser.parse_args().options)
