"""Real daemons that start in an instant, live on a fast clock, and can be killed outright.

Each is forked from a server that has imported this module, and so has its kernels loaded.
"""

import asyncio
import hashlib
import logging
import os
import pickle
import selectors
import time
from functools import partial
from multiprocessing import forkserver

import psutil

from tailwatch.bybit import rest
from tailwatch.cli.signals import run_until_signalled
from tailwatch.files.settings import validate_settings
from tailwatch.service.daemon import Service
from tailwatch.workers import fitter, process
from tailwatch_engine import fit
from tests.support.workers import WARM

_FAST_EPOCH = 1_700_000_000


def start_daemon(
    values, log, haste=1, wall_offset=None, tasks=None, fits=None, fast_wall=False, patience=0
):
    """Its waits pass `haste` times faster. With `fast_wall` its wall clock is `fast_wall_time`.

    `wall_offset` is a shared number of seconds, and it keeps the count of its `tasks` in another.
    Daemons that share a folder of `fits` make each distinct one only once, as a fit is pure.
    It waits at least `patience` real seconds for a reply from REST.
    """
    daemon = WARM.Process(
        target=_run, args=(values, str(log), haste, wall_offset, tasks, fits, fast_wall, patience)
    )
    daemon.start()
    return daemon


def worker_of(daemon):
    """Its server must have no other daemon. A worker is the one that has lowered its priority."""
    server = psutil.Process(daemon.pid).parent()
    (worker,) = (each for each in server.children() if each.nice() > server.nice())
    return worker


def fast_wall_time(haste):
    """The same in every process."""
    return _FAST_EPOCH + haste * time.clock_gettime(time.CLOCK_MONOTONIC)


def _remembered_fit(folder, request):
    asked = repr((request.spec, request.symbols, request.cutoff)).encode()
    path = folder / hashlib.sha256(asked + request.panel.prices.tobytes()).hexdigest()
    if not path.exists():
        (draft := folder / str(os.getpid())).write_bytes(pickle.dumps(fit(request)))
        draft.replace(path)
    return pickle.loads(path.read_bytes())


def _run(values, log, haste, wall_offset, tasks, fits, fast_wall, patience):
    time.haste = haste
    time.time = wall = partial(fast_wall_time, haste) if fast_wall else time.time
    if wall_offset is not None:
        time.time = lambda: wall() + wall_offset.value

    class Selector(selectors.DefaultSelector):
        def select(self, timeout=None):
            if tasks is not None:
                tasks.value = len(asyncio.all_tasks())
            return super().select(timeout and timeout / haste)

    class Policy(asyncio.DefaultEventLoopPolicy):
        def new_event_loop(self):
            return asyncio.SelectorEventLoop(Selector())

    async def already_warm(*_):
        pass

    asyncio.set_event_loop_policy(Policy())
    fitter.Fitter.compile_kernels = already_warm
    # Its worker comes from the same server as it did, and not from a new one.
    process.CONTEXT, forkserver._forkserver.ensure_running = WARM, lambda: None
    if fits:
        fitter.fit = partial(_remembered_fit, fits)
    rest.BAN_SECONDS = 30
    # The exchange answers no faster for a fast clock, least of all on a busy machine.
    rest.TIMEOUT = max(rest.TIMEOUT, patience * haste)
    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644), 2)
    logging.basicConfig(level="INFO", format="%(relativeCreated)d %(name)s %(message)s", force=True)
    run_until_signalled(Service(validate_settings(values, "test"), "synthetic").run())


async def stop(daemon, kill=False):
    daemon.kill() if kill else daemon.terminate()
    await asyncio.to_thread(daemon.join, 60)
    if daemon.is_alive():
        daemon.kill()
        raise AssertionError("the daemon did not stop")
