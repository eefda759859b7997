"""How soon VaR on /metrics rises after a 5% fall in trades and mark, within the bar.

python -m benchmarks.reaction
"""

import asyncio
import time

import numpy as np

from tailwatch.simulator.synthetic import START
from tests.support.live import desk
from tests.support.markets import minutes

VAR = {"portfolio": "main", "horizon": "5m", "confidence": "0.99"}


async def trial(start):
    async with desk(
        minutes(21), start, risk={"horizons": ["5m", "1h"], "draws": 16_384, "pairs": None}
    ) as client:
        await asyncio.sleep(np.random.default_rng(start).uniform(1, 2))
        exchange, calm = client.exchange, await client.scrape()
        exchange.speed, began = 0, time.monotonic()
        for sample in calm.all("price_usd"):
            symbol, price = sample.labels["symbol"], 0.95 * sample.value
            await exchange.send_trades(symbol, [(exchange.now + 0.01, price)])
            await exchange.send_mark(symbol, price)
        while (
            ratio := (await client.scrape()).value("var_usd", **VAR) / calm.value("var_usd", **VAR)
        ) < 1.5:
            if time.monotonic() - began > 10:
                raise SystemExit("VaR did not rise by half")
        return time.monotonic() - began, ratio


if __name__ == "__main__":
    seconds, ratios = np.array([asyncio.run(trial(START + 60 * n)) for n in range(10)]).T
    print(f"median {np.median(seconds):.3f} s, longest {seconds.max():.3f} s")
    print(f"VaR had by then risen at least {ratios.min():.1f}-fold")
