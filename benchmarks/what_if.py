"""How long a what-if takes over HTTP, with ten assets and three horizons, on a live daemon.

python -m benchmarks.what_if

The daemon has its own process, and the asker keeps its connection open, as a bot would.
"""

import asyncio
import tempfile
import time
from pathlib import Path

import aiohttp
import numpy as np

from tailwatch.simulator.synthetic import synthetic_market
from tests.support.site import site

LIMITS = [
    {"measure": "cvar", "horizon": "1h", "confidence": 0.99, "max_usd": 1e6},
    {"measure": "leverage", "max_ratio": 10},
    {"measure": "margin_rate", "max_ratio": 0.5},
]
STRESS = {"measure": "stress", "scenario": "crash", "max_usd": 1e6}


async def measure(name, limits, brief):
    series = [bars for seed in range(4) for bars in synthetic_market(seed, 100, 1).values()]
    market = {f"COIN{n}USDT": bars for n, bars in enumerate(series[:10])}
    positions = [{"symbol": symbol, "size": 1} for symbol in market]
    risk = {"horizons": ["5m", "1h", "24h"], "draws": 16_384}
    main = {"positions": positions, "equity_usd": 1e6, "limits": limits}
    scenarios = {"crash": {"shocks": {"COIN0USDT": "-15%"}}}
    question = {"portfolio": "main", "trades": positions[:3], "brief": brief}
    with tempfile.TemporaryDirectory() as folder:
        async with site(Path(folder), market=market) as place, aiohttp.ClientSession() as session:
            await place.start(portfolios={"main": main}, scenarios=scenarios, risk=risk)
            url, seconds = f"http://{place.address}/api/v1/what-if", []
            for _ in range(300 if brief else 30):
                began = time.monotonic()
                async with session.post(url, json=question, raise_for_status=True) as reply:
                    await reply.json()
                seconds.append(time.monotonic() - began)
                await asyncio.sleep(0.05 if brief else 0.6)
    print(
        "{}: median {:.1f} ms, 99th percentile {:.1f} ms".format(
            name, *1000 * np.quantile(seconds, [0.5, 0.99])
        )
    )


if __name__ == "__main__":
    asyncio.run(measure("Brief", LIMITS, brief=True))
    asyncio.run(measure("Brief, with a stress limit too", [*LIMITS, STRESS], brief=True))
    asyncio.run(measure("Full", [*LIMITS, STRESS], brief=False))
