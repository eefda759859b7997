import asyncio
import os

import numpy as np

from tailwatch.files.prices import read_prices
from tailwatch.simulator.synthetic import START
from tailwatch_engine.core.times import DAY, format_time
from tests.support.exchange import Exchange
from tests.support.live import TAILWATCH, process, tailwatch, until
from tests.support.markets import minutes


async def test_it_resumes_after_an_interruption_and_grows_at_both_ends(tmp_path):
    market = minutes(10)
    async with Exchange(market, START + 30).serving() as exchange:
        env = os.environ | {"TAILWATCH_BYBIT__REST_URL": exchange.urls["rest_url"]}
        requests = exchange.rest.requests

        def flags(symbols, days):
            span = ("--start", format_time(START - days * DAY))
            return ("fetch", tmp_path, "--bar", "1m", "--symbols", symbols, *span)

        exchange.faults.rest_statuses.extend([200, 200, 502, 200, 200, *[503] * 9])
        with process(*TAILWATCH, *flags("btc/usdt", 9), env=env) as child:
            await until(lambda: len(requests) > 5)
            child.send_signal(2)
            await asyncio.to_thread(child.wait, 60)
        assert len(read_prices(tmp_path)["BTCUSDT"]) == 3_000

        exchange.faults.rest_statuses.clear()
        requests.clear()
        exchange.now += 600
        result = await asyncio.to_thread(tailwatch, *flags("NOPEUSDT,BTCUSDT", 9), env=env)
    assert (result.returncode, "NOPEUSDT" in result.stderr) == (2, True)
    assert sum("BTCUSDT" in url for _, url in requests) == 1 + 10
    (ours,), true = (
        read_prices(tmp_path).values(),
        market["BTCUSDT"].between(START - 9 * DAY, START + 600),
    )
    np.testing.assert_array_equal(ours.starts, true.starts)
    np.testing.assert_allclose(ours.values, true.values, rtol=1e-14)
