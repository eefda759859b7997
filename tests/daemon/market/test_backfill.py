import asyncio
import itertools

import aiohttp
import numpy as np
import pytest

from tailwatch.bybit.rest import Rest
from tailwatch.market.assembly import BarAssembler
from tailwatch.market.backfill import Backfill
from tailwatch.simulator.synthetic import START
from tailwatch_engine.core.times import DAY, HOUR
from tests.support.exchange import Exchange
from tests.support.live import running, until
from tests.support.markets import minutes


async def first_load(span, stream_time):
    """(the bars, the requests made) for a symbol whose trades have not been heard."""
    async with (
        Exchange(minutes(), START + 30).serving() as exchange,
        aiohttp.ClientSession() as session,
    ):
        rest = Rest(session, exchange.urls["rest_url"], 1_000)
        backfill = Backfill(rest, "BTCUSDT", BarAssembler(60, 0), span)
        backfill.wake.set()
        async with running(
            backfill.run(asyncio.Semaphore(), lambda: (stream_time, 0), lambda: None)
        ):
            await until(lambda: backfill.assembler.through)
    return backfill.assembler.take(), rest.requests["ok"]


@pytest.mark.parametrize("lead", [0, DAY, 100 * DAY])
async def test_a_frame_from_the_future_does_not_cut_history_short(lead):
    bars, _ = await first_load(HOUR, START + lead)
    np.testing.assert_array_equal(
        bars.values, minutes()["BTCUSDT"].between(START - HOUR, START).values
    )


async def test_the_time_before_a_listing_is_not_paged_through():
    listed = minutes()["BTCUSDT"].between(0, START)
    bars, requests = await first_load(100 * DAY, START)
    np.testing.assert_array_equal(bars.values, listed.values)
    assert requests <= len(listed) // 1_000 + 4


async def test_a_page_that_comes_empty_once_leaves_no_hole(monkeypatch):
    pages, asked = Rest.kline_pages, itertools.count()

    async def second_is_empty(*arguments):
        async for page, now in pages(*arguments):
            yield [] if next(asked) == 1 else page, now

    monkeypatch.setattr(Rest, "kline_pages", second_is_empty)
    bars, _ = await first_load(2 * DAY, START)
    np.testing.assert_array_equal(bars.values, minutes()["BTCUSDT"].between(0, START).values)
