"""This checkout's daemon against an earlier commit's, taking turns on one simulated exchange.

    python -m benchmarks.regression COMMIT [--assets N] [--portfolios N] [--rounds N] [--backtest]

The desk is that of `benchmarks.live`. In each round each daemon is started, and measured alone.
A refresh is timed by the daemon itself, in `tailwatch_compute_duration_seconds`. With
`--backtest`, two years of hourly forecasts for three assets are timed instead.
"""

import asyncio
import os
import re
import subprocess
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.live import Bench, desk_parser, trade_delays, wide_market
from benchmarks.timing import LONG_BOOK, TEN_MAJORS, backtest_seconds
from tailwatch.simulator.exchange import Exchange
from tailwatch.simulator.synthetic import START
from tests.support.live import running

REFRESH = re.compile(r"^tailwatch_compute_duration_seconds (.*)", re.M)
TRADES, SCRAPES = 100, 100  # in a round
STATISTICS = {"median": np.median, "mean": np.mean, "p99": lambda x: np.quantile(x, 0.99)}


def check_out(commit, folder):
    """The environment in which Python imports that commit's packages."""
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", commit, "daemon", "engine"])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return {"PYTHONPATH": os.pathsep.join(str(folder / name) for name in ("daemon", "engine"))}


async def one_round(bench, seconds, seed):
    await bench.launch()
    try:
        await asyncio.sleep(5)
        for _ in range(SCRAPES):
            await asyncio.sleep(0.15)
            seconds["a refresh"].append(float(REFRESH.search((await bench.get("/metrics"))[1])[1]))
        seconds["trade to gauge"] += await trade_delays(bench, TRADES, np.random.default_rng(seed))
    finally:
        bench.exchange.speed = 1
        bench.kill()


def backtests(arguments, folder):
    sides, seconds = (check_out(arguments.commit, folder / "code"), None), []
    for end in ["2024-01-03", *["2025-12-31"] * arguments.rounds]:  # the first only compiles
        run = partial(backtest_seconds, TEN_MAJORS, LONG_BOOK, "2024-01-01", end)
        seconds.append([run(environment=side)[0] for side in sides])
    then, now = np.median(seconds[1:], axis=0)
    print(f"a backtest: {then:.1f} s then, {now:.1f} s now, ×{now / then:.2f}")


async def main(arguments, folder):
    market, earlier = wide_market(arguments.assets), check_out(arguments.commit, folder / "code")
    async with Exchange(market, START).serving() as exchange, running(exchange.play()):
        sides = [
            (Bench(exchange, market, arguments, f"{folder}/{name}", variables), defaultdict(list))
            for name, variables in (("theirs", earlier), ("ours", None))
        ]
        for seed in range(arguments.rounds):
            for bench, seconds in sides[:: -1 if seed % 2 else 1]:
                await one_round(bench, seconds, seed)
    (_, theirs), (_, ours) = sides
    for what in ours:
        for name, statistic in STATISTICS.items():
            then, now = 1e3 * statistic(theirs[what]), 1e3 * statistic(ours[what])
            print(f"{what}, {name}: {then:.1f} ms then, {now:.1f} ms now, ×{now / then:.2f}")


if __name__ == "__main__":
    parser = desk_parser(__doc__)
    parser.add_argument("commit")
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--backtest", action="store_true")
    with tempfile.TemporaryDirectory() as scratch:
        if (chosen := parser.parse_args()).backtest:
            backtests(chosen, Path(scratch))
        else:
            asyncio.run(main(chosen, Path(scratch)))
