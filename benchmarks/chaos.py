"""Many seeds of both chaos tests.

    python -m benchmarks.chaos [--seeds 300] [--first 0] [--at-once 2] [--only market|desk]
                               [--haste 15]

`market` must store what a run with no fault would have. `desk` trades an account and a pushed book,
and holds what is published and proposed against the exchange's ledger, releases too. Daemons are
killed, renamed and restored from backups, alone or as two replicas, on wrong wall clocks. Two more
accounts go through every margin mode there, while single fields of tickers are spoiled.
A seed passes if both do.

A seed fixes the random numbers, but not how the faults fall against the daemon's own timing. The
folder of a run that fails is kept, with the daemon's log.
"""

import argparse
import asyncio
import os
import shutil
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import psutil

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests.support import chaos, desk_chaos

PARTS = {"market": chaos, "desk": desk_chaos}


async def run_seeds(arguments, seeds):
    """One after another. Gives those that failed, and the counts of what the others met."""
    desk_chaos.HASTE = arguments.haste
    root, began = Path(tempfile.mkdtemp(prefix="tailwatch-chaos-")), time.monotonic()
    names = [arguments.only] if arguments.only else list(PARTS)
    firsts = {name: await PARTS[name].first_start(root) for name in names}
    # The exchange runs in this process, and must keep time however busy the daemons are.
    for parent_of_daemons in psutil.Process().children():
        parent_of_daemons.nice(5)
    counts, failed = Counter(), set()
    for seed in seeds:
        for name in names:
            (folder := root / f"{name}-{seed}").mkdir()
            try:
                met = await PARTS[name].run(seed, firsts[name], folder)
            except Exception:  # noqa: BLE001 - it is printed, and the other seeds go on
                failed.add(seed)
                print(f"seed {seed} FAILED; see {folder}\n{traceback.format_exc(-2)}", flush=True)
            else:
                counts.update({f"{name}: {what}": count for what, count in met.items()})
                shutil.rmtree(folder)
        if seed % 50 == 49:
            print(f"seed {seed}, after {time.monotonic() - began:.0f} s", flush=True)
    if not failed:
        shutil.rmtree(root)
    return failed, counts


def run_share(arguments, place):
    seeds = range(arguments.first + place, arguments.first + arguments.seeds, arguments.at_once)
    return asyncio.run(run_seeds(arguments, seeds))


def main(arguments):
    """Each exchange has its own process. On a shared event loop, one busy seed stalls them all."""
    with ProcessPoolExecutor(arguments.at_once, get_context("spawn")) as pool:
        shares = list(pool.map(partial(run_share, arguments), range(arguments.at_once)))
    failed = sum(len(seeds) for seeds, _ in shares)
    print(f"{arguments.seeds - failed} of {arguments.seeds} pass")
    print(dict(sorted(sum((counts for _, counts in shares), Counter()).items())))
    raise SystemExit(bool(failed))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=300)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--at-once", type=int, default=2)
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument(
        "--haste", type=float, default=desk_chaos.HASTE, help="of the desk's clock; less if busy"
    )
    main(parser.parse_args())
