"""How well the earlier crashes foretold each later one, and what the library costs.

    python -m benchmarks.crash_library [judgement cost]

`judgement` needs the sets that `crash_classes` reads. Every book holds fixed notionals.
"""

import time
from argparse import Namespace
from dataclasses import replace

import numpy as np

from benchmarks.crash_classes import coins_in, members
from benchmarks.live import portfolios_of, wide_market
from benchmarks.timing import chosen
from tailwatch.books.stated import stated_book
from tailwatch.cli.output import Table, show
from tailwatch.files.crashes import library
from tailwatch.files.settings import validate_settings
from tailwatch.service.plan import monitor_config
from tailwatch.simulator.synthetic import START
from tailwatch_engine import Portfolio, Replay
from tailwatch_engine.core.times import HOUR, MINUTE
from tailwatch_engine.margin.accounts import CrossMargin
from tailwatch_engine.margin.holdings import Coin, FuturesPosition
from tailwatch_engine.margin.tiers import CollateralTiers, RiskTiers
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.crashes import CrashedBook
from tailwatch_engine.risk.market import Market


def books_of(coins):
    small = members(coins)["small"]
    basket = dict.fromkeys(small, 1 / len(small))
    return {
        "Long": {"BTC": 0.6, "ETH": 0.4},
        "Short": {"BTC": -0.6, "ETH": -0.4},
        "Small coins": basket,
        "Small less BTC": basket | {"BTC": -1.0},
    }


def worst_loss(weights, crashes):
    valuation = Valuation.of_notionals(Portfolio.of_weights(weights), list(weights))
    book = CrashedBook(valuation, Market(0, HOUR, {}))
    return max(book.loss(crash).worst_loss for crash in crashes)


def judgement():
    crashes = [crash.with_own(*coins_in(crash.period)) for crash in library()]
    rows, ratios = [], {}
    for n, crash in enumerate(crashes[1:], 1):
        rows.append([crash.name])
        for name, weights in books_of(crash.own.moves).items():
            foretold, real = worst_loss(weights, crashes[:n]), worst_loss(weights, [crash])
            rows[-1].append(f"{'*' * (real > foretold)}{real:.2f} / {foretold:.2f}")
            ratios.setdefault(name, {})[crash.name] = real / foretold
    summary = []
    for name, each in ratios.items():
        later = {crash: ratio for crash, ratio in each.items() if crash > "2022"}
        counts = (f"{sum(x > 1 for x in y.values())} of {len(y)}" for y in (each, later))
        worst = max(later, key=later.get)
        summary.append([name, *counts, f"{later[worst]:.2f} in {worst}"])
    note = "The real loss, and the worst of the earlier crashes. * marks a real loss above that."
    show(
        "Each crash against those before it",
        [
            Table("", ["Crash", *ratios], rows, note),
            Table("", ["Book", "Exceeded", "From 2022", "Highest ratio from 2022"], summary),
        ],
    )


def with_margin(portfolio):
    tiers = RiskTiers.of([1e6, 1e9], [0.01, 0.02])
    futures = (p for p in portfolio.positions if not p.instrument)
    contracts = tuple(FuturesPosition(p.symbol, p.size, 1.0, tiers) for p in futures)
    coins = (Coin("USDT", 1e6, CollateralTiers.flat(1.0)),)
    return replace(portfolio, margin=CrossMargin(coins=coins, contracts=contracts))


def cost():
    """A whole desk, in which every other symbol has 15m bars of its own in every crash."""
    market, rng = wide_market(60, days_before=1), np.random.default_rng(0)
    desk = Namespace(spot=0, portfolios=10, options=200, option_books=1, margin=False, firm=False)
    values = {
        "portfolios": portfolios_of(None, market, desk),
        "risk": {"horizons": ["5m"], "pairs": []},
    }
    settings = validate_settings(values, "the benchmark")
    books = {name: stated_book(each) for name, each in settings.portfolios.items()}
    config, crashes = monitor_config(settings, books, settings.instruments), []
    for crash in library():
        shape = len(crash.period.edges(15 * MINUTE)) - 1, 3
        own = {s: np.sort(rng.uniform(-0.3, 0.3, shape)) for s in list(market)[::2]}
        crashes.append(crash.with_own(15 * MINUTE, own))
    portfolios = tuple(map(with_margin, config.portfolios))
    replay = Replay(replace(config, portfolios=portfolios, crashes=tuple(crashes)), market)
    replay.advance_to(START)
    for _ in range(3):
        work, times = replay.monitor.moment({}, {}, {}).crashes(), [time.process_time()]
        times += [time.process_time() for _ in work]
    pieces = 1e3 * np.diff(times)
    print(f"a pass: {pieces.sum():.0f} ms of CPU, in {len(pieces)} pieces", end="")
    print(f" of at most {pieces.max():.1f} ms")


if __name__ == "__main__":
    for part in chosen(__doc__, {"judgement": judgement, "cost": cost}):
        part()
