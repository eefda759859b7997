"""Many seeds of the chaos test: each run must store what a run with no fault would have.

    python -m benchmarks.chaos [--seeds 1000] [--first 0] [--at-once 3]

A seed fixes the faults, but not how they fall against the daemon's own timing. The folder of a run
that fails is kept, with the daemon's log.
"""

import argparse
import asyncio
import os
import shutil
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests.support import chaos


async def main(arguments):
    root, began = Path(tempfile.mkdtemp(prefix="tailwatch-chaos-")), time.monotonic()
    first, faults, failed = await chaos.first_start(root), Counter(), []
    seeds = iter(range(arguments.first, arguments.first + arguments.seeds))

    async def work():
        for seed in seeds:
            (folder := root / str(seed)).mkdir()
            try:
                faults.update(await chaos.run(seed, first, folder))
            except AssertionError:
                failed.append(seed)
                print(f"seed {seed} FAILED; see {folder}\n{traceback.format_exc(-1)}", flush=True)
            else:
                shutil.rmtree(folder)
            if seed % 50 == 49:
                print(f"seed {seed}, after {time.monotonic() - began:.0f} s", flush=True)

    await asyncio.gather(*(work() for _ in range(arguments.at_once)))
    print(f"{arguments.seeds - len(failed)} of {arguments.seeds} equal a clean run")
    print(f"{faults.total():,} faults: {dict(faults)}")
    if failed:
        raise SystemExit(1)
    shutil.rmtree(root)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=1_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--at-once", type=int, default=3)
    asyncio.run(main(parser.parse_args()))
