"""Real prices, and CPU time, for the benchmarks of the engine."""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

from tailwatch.files.prices import read_prices

# Each set's folders under MARKET_DATA: the one measured, or the one that README.md fetches.
TEN_MAJORS = "binance-spot-1h", "bybit-majors-1h"
WIDE = "binance-mixed-1h-wide", "bybit-wide-1h"
QUARTER_HOURS = ("bybit-linear-15m",)
LONG_BOOK = "BTCUSDT=0.5,ETHUSDT=0.3,SOLUSDT=0.2"


def folder(names):
    """The first of these that MARKET_DATA holds."""
    places = [Path(os.environ.get("MARKET_DATA", ""), name) for name in names]
    if found := next((place for place in places if place.is_dir()), None):
        return found
    raise SystemExit(f"MARKET_DATA must hold {' or '.join(names)}: see benchmarks/README.md")


@cache
def prices(names):
    return read_prices(folder(names))


def chosen(description, parts):
    """The parts named on the command line; by default all."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    names = parser.parse_args().parts or parts
    if unknown := set(names) - set(parts):
        parser.error(f"there is no part named {', '.join(sorted(unknown))}")
    return [parts[name] for name in names]


def cpu_seconds(work):
    began = time.process_time()
    work()
    return time.process_time() - began


def in_turns(rounds, *works):
    """Each one's median CPU seconds after a warm-up. They take turns, so a busy spell hits all."""
    times = [[cpu_seconds(work) for work in works] for _ in range(rounds + 1)]
    return [statistics.median(each) for each in zip(*times[1:], strict=True)]


def backtest_seconds(names, weights, start, end, *flags, environment=None):
    """Wall and CPU seconds of the whole command, from launch to verdict, at a horizon of 1h."""
    command = [sys.executable, "-m", "tailwatch", "backtest", folder(names), "--json", *flags]
    command += ["--weights", weights, "--horizon", "1h", "--start", start, "--end", end]
    wall, cpu = time.monotonic(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, check=True, capture_output=True, env=os.environ | (environment or {}))
    return time.monotonic() - wall, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu
