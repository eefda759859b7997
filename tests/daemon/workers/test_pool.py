"""Real worker processes, and a real Dask scheduler with two workers on loopback."""

import contextlib
import multiprocessing
import os
import sys
import time
from itertools import count

import numpy as np
import pytest

from tailwatch.cli.views import compare as view
from tailwatch.workers import pool
from tailwatch.workers.pool import open_pool
from tailwatch_engine import InputError, TailwatchError
from tailwatch_engine.research.backtest.walk import run_backtest
from tailwatch_engine.research.compare.ranking import ModelComparison
from tests.support.live import free_port, process
from tests.support.markets import EPOCH, config, market_of
from tests.support.waves import waves

HOUR = 3_600
ROWS = waves("gaussian", 800).rows
MARKET = market_of(np.column_stack((ROWS.u, ROWS.v)))


def compared(mapper):
    model_comparison = ModelComparison.of(
        MARKET, ["gpcc-gaussian", "tvc"], scored=40, stride=10, window=150
    )
    return view.document([model_comparison.run(mapper)])


def backtested(mapper):
    settings = config(tuple(MARKET), horizons=(HOUR,), finest_bar=HOUR, draws=256)
    span = EPOCH + 600 * HOUR, EPOCH + 800 * HOUR
    return run_backtest(settings, MARKET, *span, mapper=mapper).figures


@pytest.fixture(scope="module")
def alone():
    return compared(map), backtested(map)


def interrupted(mapper, kill):
    """Calls `kill` at the tenth result, when many more jobs are with the workers."""
    results = count(1)

    def mapping(function, jobs):
        for result in mapper(function, jobs):
            if next(results) == 10:
                kill()
            yield result

    return mapping


def test_processes_give_the_same_results_though_one_is_killed(alone):
    before, victims = set(multiprocessing.active_children()), []

    def kill_one():
        victims.append((set(multiprocessing.active_children()) - before).pop())
        victims[-1].kill()

    with open_pool(2) as mapper:
        assert (compared(interrupted(mapper, kill_one)), backtested(mapper)) == alone
        assert [victim.exitcode for victim in victims] == [-9]
    assert set(multiprocessing.active_children()) == before


def test_a_job_is_sent_as_it_was_when_it_was_taken():
    def jobs(shared):
        for number in range(10):
            shared[number] = number
            yield shared

    with open_pool(2) as mapper:
        assert list(mapper(len, jobs({}))) == list(range(1, 11))


def test_a_job_that_kills_every_worker_ends_in_an_error():
    with open_pool(2) as mapper, pytest.raises(TailwatchError, match="keep dying"):
        list(mapper(os._exit, [1]))


def test_jobs_are_taken_only_as_they_are_needed():
    jobs = count()
    with open_pool(2) as mapper:
        assert next(mapper(abs, jobs)) == 0
    assert next(jobs) < 20


def test_a_job_has_a_deadline(monkeypatch):
    monkeypatch.setattr(pool, "JOB_DEADLINE", 0.1)
    with open_pool(2) as mapper, pytest.raises(TailwatchError, match="no worker answered"):
        list(mapper(time.sleep, [600]))


def test_dask_gives_the_same_results_though_a_worker_is_killed(alone, tmp_path):
    distributed = pytest.importorskip("distributed")
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    with contextlib.ExitStack() as stack:

        def start(name, role, *flags):
            (tmp_path / name).mkdir()  # each has a folder of its own, and no prices in it
            command = sys.executable, "-m", f"distributed.cli.dask_{role}", *flags, *local
            return stack.enter_context(process(*command, cwd=tmp_path / name))

        start("scheduler", "scheduler", "--port", port)
        victim, _ = (
            start(name, "worker", address, "--no-nanny", "--nthreads=1", "--local-directory=.")
            for name in "ab"
        )
        with distributed.Client(address, timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            with open_pool(scheduler=address) as mapper:
                assert (compared(interrupted(mapper, victim.kill)), backtested(mapper)) == alone
            assert len(client.nthreads()) == 1


@pytest.mark.parametrize("form", ["127.0.0.1:{}", "http://127.0.0.1:{}", "127.0.0.1:x{}"])
def test_a_scheduler_that_is_not_there_is_named(form, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(pool, "_CONNECT_DEADLINE", 0.2)
    address = form.format(free_port())
    with pytest.raises(InputError, match=f"cannot reach {address}"), open_pool(scheduler=address):
        pass


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with (
        pytest.raises(InputError, match=r"tailwatch\[cluster\]"),
        open_pool(scheduler="127.0.0.1:1"),
    ):
        pass
