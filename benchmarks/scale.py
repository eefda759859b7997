"""How the engine's time and memory grow at ten times the assets, history and portfolios.

    python -m benchmarks.scale [growth refresh backtest]

Times are CPU seconds on one core, with the kernels already compiled. Each case runs in a process
of its own, and its memory is that process's peak PSS above where it stood before the case.
"""

import os

from benchmarks.timing import LONG_BOOK, backtest_seconds

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Event, Thread

import numpy as np
import psutil

from benchmarks.timing import (
    QUARTER_HOURS,
    TEN_MAJORS,
    WIDE,
    chosen,
    cpu_seconds,
    in_turns,
    prices,
)
from tailwatch.cli.output import Table, show
from tailwatch_engine import MonitorConfig, Portfolio, Position, Replay, Scenario, Shock
from tailwatch_engine.core.times import DAY, HOUR, parse_time

END, STEPS = parse_time("2026-05-24T00:00:00Z"), 24
MAJORS = ("BTCUSDT", "ETHUSDT", "SOLUSDT")
SHOCKS = (
    {"BTCUSDT": "-15%"},
    {"ETHUSDT": "<=-10%"},
    {"BTCUSDT": "<=q1%", "ETHUSDT": "<=q1%"},
    {"SOLUSDT": "-20%", "BTCUSDT": "-5%"},
    {},
)


@dataclass(frozen=True)
class Desk:
    assets: int = 5
    hours: int = 600  # of history
    portfolios: int = 10
    horizons: tuple[int, ...] = (HOUR,)
    scenarios: int = 0
    pair_gauges: bool = False
    lots: int = 1  # the positions that a portfolio has in each asset

    def replay(self, market):
        symbols = tuple(sorted(market, key=lambda symbol: symbol not in MAJORS)[: self.assets])
        weights = np.random.default_rng(0).normal(0.5, 1, (self.portfolios, self.assets)).tolist()
        config = MonitorConfig(
            symbols=symbols,
            portfolios=tuple(
                Portfolio(
                    f"book{n}", tuple(map(Position, symbols, [0] * len(row), row)) * self.lots
                )
                for n, row in enumerate(weights)
            ),
            scenarios=tuple(map(self._scenario, range(self.scenarios))),
            horizons=self.horizons,
            finest_bar=HOUR,
            pair_gauges=self.pair_gauges,
        )
        return Replay(config, {s: market[s].between(END - self.hours * HOUR, END) for s in symbols})

    def _scenario(self, n):
        shocks = tuple(Shock.parse(*each) for each in SHOCKS[n % len(SHOCKS)].items())
        return Scenario(f"s{n}", self.horizons[n % len(self.horizons)], shocks, 1 if shocks else 3)


@contextmanager
def peak_growth():
    """A list that ends up holding the bytes."""
    process, done = psutil.Process(), Event()
    first, peak = process.memory_full_info().pss, [0]

    def watch():
        while not done.wait(0.002):
            peak[0] = max(peak[0], process.memory_full_info().pss - first)

    watcher = Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


def snapshot(replay):
    found = replay.monitor.snapshot()
    parts = [part for each in found.horizons for part in (*each.portfolios, *each.scenarios)]
    if missing := [part.missing for part in parts if part.missing]:
        raise SystemExit(f"figures are missing: {missing[0].detail}")


def costs(desk, market):
    """Seconds for a cold start, a step without a fit, and a refresh."""
    replay = desk.replay(market)
    times = iter(range(END - STEPS * HOUR, END + 1, HOUR))
    cold = cpu_seconds(lambda: replay.advance_to(next(times)))
    (step,) = in_turns(STEPS - 1, lambda: replay.advance_to(next(times)))
    return cold, step, *in_turns(3, lambda: snapshot(replay))


def costs_and_memory(desk, market):
    costs(Desk(assets=3, hours=300, portfolios=1), market)  # loads the kernels
    with peak_growth() as peak:
        costs(desk, market)
    return *costs(desk, market), peak[0]


def growth():
    cases = {
        "5 assets, 600 bars, 10 portfolios": Desk(),
        "50 assets": Desk(assets=50),
        "Ten positions in each asset": Desk(lots=10),
        "6,000 bars": Desk(hours=6_000),
        "100 portfolios": Desk(portfolios=100),
    }
    fresh = {"mp_context": multiprocessing.get_context("spawn"), "max_tasks_per_child": 1}
    with ProcessPoolExecutor(1, **fresh) as pool:
        found = np.array([*pool.map(costs_and_memory, cases.values(), [prices(WIDE)] * len(cases))])
    rows = [
        [
            name,
            *(
                f"{x:,.1f} (×{k:.1f})"
                for x, k in zip(row * [1e3, 1e3, 1e3, 1e-6], row / found[0], strict=True)
            ),
        ]
        for name, row in zip(cases, found, strict=True)
    ]
    return Table("Growth", ["", "Cold start, ms", "Step, ms", "Refresh, ms", "Memory, MB"], rows)


def refresh():
    desk = Desk(50, 2 * 365 * DAY // HOUR, 10, (HOUR, 4 * HOUR, DAY), 10, pair_gauges=True)
    replay = desk.replay(prices(WIDE))
    cold = cpu_seconds(lambda: replay.advance_to(END))
    full, quick = in_turns(
        5, lambda: snapshot(replay), lambda: replay.monitor.snapshot(explore=False)
    )
    rows = [
        ["A cold start, with 49 pairs' gauges", f"{cold:.1f}"],
        ["A full refresh", f"{full:.3f}"],
        ["Reusing the ladder and reverse stress", f"{quick:.3f}"],
    ]
    return Table("50 assets, 3 horizons, 10 portfolios, 10 scenarios", ["", "Seconds"], rows)


def backtest():
    backtest_seconds(TEN_MAJORS, LONG_BOOK, "2024-01-01", "2024-01-03")  # compiles what is not yet
    nine_more = [flag for n in range(1, 10) for flag in ("--also", f"BTCUSDT=1,ETHUSDT=-0.{n}")]
    cases = {
        "A year, from hourly bars": (TEN_MAJORS, LONG_BOOK, "2025-01-01", "2025-12-31"),
        "Ten books on one walk": (TEN_MAJORS, LONG_BOOK, "2025-01-01", "2025-12-31", *nine_more),
        "From 15-minute bars": (QUARTER_HOURS, LONG_BOOK, "2025-01-01", "2025-12-31"),
    }
    rows = [[name, *(f"{s:.1f}" for s in backtest_seconds(*case))] for name, case in cases.items()]
    return Table("Hourly forecasts, 3 assets", ["", "Wall, s", "CPU, s"], rows)


PARTS = {"growth": growth, "refresh": refresh, "backtest": backtest}

if __name__ == "__main__":
    show("The engine at scale", [part() for part in chosen(__doc__, PARTS)])
