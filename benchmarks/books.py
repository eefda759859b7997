"""VaR on seven kinds of book, with the data that shaped the model and the later data apart."""

import numpy as np

from benchmarks.timing import WIDE, prices
from tailwatch.cli.output import Table, show
from tailwatch_engine import MonitorConfig, Portfolio, Replay
from tailwatch_engine.core.times import HOUR, parse_time, round_up
from tailwatch_engine.research.backtest.baselines import garch_t
from tailwatch_engine.research.backtest.var_tests import quantile_loss

START, LATER = parse_time("2024-11-01"), parse_time("2025-07-01")
COINS, BOOKS_OF_A_KIND, TAILS = 16, 3, np.array([0.01, 0.001])


def one_of_each_kind(rng):
    """Weights, with BTC first."""
    btc, *others = np.eye(COINS)
    first, second, *_ = shuffled = rng.permutation(others)
    basket = rng.dirichlet(np.full(len(others), 2.0)) @ others
    return {
        "One long": first,
        "One short": -second,
        "A long basket": basket,
        "A short basket": -basket,
        "A pair": first - second,
        "A basket against BTC": basket - 1.3 * btc,
        "A neutral basket": shuffled[0:14:2].mean(axis=0) - shuffled[1:14:2].mean(axis=0),
    }


def forecasts(bars, books, end):
    """Shape (books, tails, hours)."""
    config = MonitorConfig(
        symbols=tuple(bars),
        portfolios=tuple(
            Portfolio.of_weights({s: w for s, w in zip(bars, book, strict=True) if w}, str(index))
            for index, book in enumerate(books)
        ),
        confidences=tuple(1 - TAILS),
        finest_bar=HOUR,
        pair_gauges=False,
        alarm_kinds=frozenset(),
    )
    walk = Replay(config, bars).walk(START, end - HOUR)
    return np.moveaxis([[[m.var for m in p.measures] for p in f.portfolios] for f in walk], 0, -1)


def main():
    rng, market = np.random.default_rng(2), prices(WIDE)
    symbols = ["BTCUSDT", *rng.permutation(sorted(market.keys() - {"BTCUSDT"}))[: COINS - 1]]
    bars = {str(symbol): market[symbol] for symbol in symbols}
    drawn = [one_of_each_kind(rng) for _ in range(BOOKS_OF_A_KIND)]
    books = np.array([each[kind] for kind in drawn[0] for each in drawn])
    first = round_up(max(int(each.starts[0]) for each in bars.values()) + 1, HOUR)
    times = np.arange(first, min(each.end for each in bars.values()) + 1, HOUR)
    closes = np.array([each.closes_at(times) for each in bars.values()])
    returns, skipped = books @ (closes[:, 1:] / closes[:, :-1] - 1), (START - first) // HOUR
    ours, losses = forecasts(bars, books, int(times[-1])), -returns[:, skipped:]
    theirs = np.array([garch_t(each, skipped, TAILS)[0, 0] for each in returns])
    later, columns = times[skipped:-1] >= LATER, []
    for rows in (~later, later):
        breaches = (losses[:, None, rows] > ours[:, :, rows]).mean(axis=2) / TAILS
        own, rival = (quantile_loss(losses, var, TAILS[0])[:, rows] for var in (ours[:, 0], theirs))
        columns += [own.mean(axis=1) / rival.mean(axis=1), *breaches.T]
    means = np.transpose(columns).reshape(-1, BOOKS_OF_A_KIND, len(columns)).mean(axis=1)
    table = [[kind, *(f"{x:.2f}" for x in row)] for kind, row in zip(drawn[0], means, strict=True)]
    headings = ["Loss", "Breaches", "At 99.9%"]
    show("To 2025-06, and from 2025-07", [Table("", ["Book", *headings, *headings], table)])


if __name__ == "__main__":
    main()
