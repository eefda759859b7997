"""The command line. Each command imports what it needs when it runs, so that --help is quick."""

import os
import signal
import sys


def main() -> None:
    # The matrices are small, and spinning BLAS threads would only burn the other cores.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if sys.argv[1:2] in (["run"], ["demo"]):
        # Before the event loop handles this signal, there is no state to save.
        signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    if sys.argv[1:2] == ["run"]:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)

    from tailwatch.cli.app import run_app

    sys.exit(run_app())
