"""Each parser that we wrote, on mutations of good inputs.

    python -m benchmarks.fuzz [prices positions frames symbols shocks] [--minutes 10] [--first 0]

The minutes are CPU time, for each parser. A find is shown once for each line that raised it, with
the seed from which `tests.support.fuzzing.case` makes it again.
"""

import argparse
import itertools
import logging
import tempfile
import time
import traceback
import warnings
from pathlib import Path

from tests.support.fuzzing import PARSERS, case, is_accepted

SLOW = 5.0  # seconds, for an input of at most 100 kB


def fuzz(parser, arguments, folder):
    end, places, accepted = time.process_time() + 60 * arguments.minutes, set(), 0
    for count, seed in enumerate(itertools.count(arguments.first)):
        if (began := time.process_time()) > end:
            print(f"{parser}: {count:,} inputs, {accepted:,} accepted, {len(places)} finds")
            break
        raw = case(parser, seed)
        try:
            accepted += is_accepted(parser, raw, folder)
            assert time.process_time() - began < SLOW, "it is slow"
        except Exception as error:  # noqa: BLE001
            frames = traceback.extract_tb(error.__traceback__)
            ours = [each for each in frames if "site-packages" not in each.filename][-1]
            if (place := f"{Path(ours.filename).name}:{ours.lineno}") not in places:
                places.add(place)
                print(f"{parser}, seed {seed}, {place}: {error!r:.150}\n  {raw!r:.250}", flush=True)
    return places


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    options.add_argument("parsers", nargs="*", help=f"any of {', '.join(PARSERS)}")
    options.add_argument("--minutes", type=float, default=10)
    options.add_argument("--first", type=int, default=0)
    chosen = options.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("error", RuntimeWarning)
    with tempfile.TemporaryDirectory() as scratch:
        finds = [fuzz(name, chosen, Path(scratch)) for name in chosen.parsers or PARSERS]
    raise SystemExit(any(finds))
