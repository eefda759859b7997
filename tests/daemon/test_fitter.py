import asyncio
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import pytest

from tailwatch.fitter import Fitter
from tailwatch.simulator.synthetic import START
from tailwatch_engine import Monitor, fit
from tests.support.live import until
from tests.support.markets import config, minutes


@pytest.fixture
def request_():
    monitor = Monitor(config(pairs=None))
    for symbol, bars in minutes().items():
        monitor.add_bars(symbol, bars.between(0, START))
    monitor.advance()
    return monitor.fit_requests()[0]


@pytest.fixture
def thread():
    with ThreadPoolExecutor(1) as thread:
        yield thread


async def test_a_killed_worker_fails_one_fit_and_the_next_equals_a_fit_made_here(request_, thread):
    fitter = Fitter(thread, deadline=200)
    doomed = asyncio.create_task(fitter.fit(request_))
    (await until(lambda: multiprocessing.active_children()))[0].kill()
    assert "its process gave no result" in (await doomed).failure
    assert (await fitter.fit(request_)).model.save() == fit(request_).model.save()


async def test_a_fit_past_its_deadline_is_dropped_and_its_worker_ended(request_, thread):
    result = await Fitter(thread, deadline=0.001).fit(request_)
    assert (result.model, result.failure) == (None, "it took over 0.001 s")
    assert multiprocessing.active_children() == []
