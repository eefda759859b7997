"""Real prices, and CPU time, for the benchmarks of the engine."""

import argparse
import os
import statistics
import time
from functools import cache
from pathlib import Path

from tailwatch.files.prices import read_prices

TEN_MAJORS, WIDE = "binance-spot-1h", "binance-mixed-1h-wide"


@cache
def prices(name):
    """A folder of hourly bars under MARKET_DATA."""
    if not (folder := os.environ.get("MARKET_DATA")):
        raise SystemExit("MARKET_DATA must name a folder of real prices")
    return read_prices(Path(folder) / name)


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
