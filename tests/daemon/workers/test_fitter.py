import asyncio
import multiprocessing
import os
import sys
import threading
from functools import partial

import psutil
import pytest
from numba.core.compiler_lock import global_compiler_lock

from tailwatch.simulator.synthetic import START
from tailwatch.workers.fitter import Fitter
from tailwatch.workers.process import Worker
from tailwatch_engine import Monitor, fit
from tests.support.filters import state_of
from tests.support.live import is_alive, process, until
from tests.support.markets import config, minutes
from tests.support.workers import takes_numbas_lock


@pytest.fixture
def request_():
    monitor = Monitor(config(pairs=None))
    for symbol, bars in minutes().items():
        monitor.add_bars(symbol, bars.between(0, START))
    monitor.advance()
    return monitor.fit_requests()[0]


async def test_a_killed_worker_fails_one_fit_and_the_next_equals_a_fit_made_here(request_):
    fitter = Fitter(deadline=200)
    doomed = asyncio.create_task(fitter.fit(request_))
    (await until(lambda: multiprocessing.active_children()))[0].kill()
    assert "its process gave no result" in (await doomed).failure
    assert state_of((await fitter.fit(request_)).model) == state_of(fit(request_).model)
    await fitter.close()


async def test_a_fit_past_its_deadline_is_dropped_and_its_worker_ended(request_):
    result = await Fitter(deadline=0.001).fit(request_)
    assert (result.model, result.failure) == (None, "it took over 0.001 s")
    assert multiprocessing.active_children() == []


async def test_a_worker_is_kept_and_one_that_died_while_idle_costs_no_job():
    worker = Worker()
    first = await worker.run(os.getpid, 60)
    assert await worker.run(os.getpid, 60) == first
    psutil.Process(first).kill()
    await until(lambda: not multiprocessing.active_children())
    assert await worker.run(os.getpid, 60) != first
    await worker.stop()


async def test_only_urgent_jobs_run_at_the_parents_priority():
    worker, niceness = Worker(), partial(os.nice, 0)
    found = [await worker.run(niceness, 60, is_urgent=each) for each in (True, False, False)]
    await worker.stop()
    assert [each - niceness() for each in found] == [0, 5, 5]


async def test_a_worker_does_not_inherit_a_lock_that_another_thread_holds():
    worker, held, done = Worker(), threading.Event(), threading.Event()

    def hold():
        with global_compiler_lock:
            held.set()
            done.wait(120)

    threading.Thread(target=hold).start()
    held.wait()
    try:
        assert await worker.run(takes_numbas_lock, 60)
    finally:
        done.set()
        await worker.stop()


async def test_a_busy_worker_ends_when_its_parent_is_killed():
    script = (
        "import asyncio, functools, time; from tailwatch.workers.process import Worker;"
        "asyncio.run(Worker().run(functools.partial(time.sleep, 600), 600))"
    )
    with process(sys.executable, "-c", script) as parent:
        family = psutil.Process(parent.pid)
        (worker,) = await until(lambda: [c for c in family.children() if c.nice() > family.nice()])
    await until(lambda: not is_alive(worker), 30)
