"""How long a what-if takes over HTTP, with ten assets and three horizons, on a live daemon.

python -m benchmarks.what_if
"""

import asyncio
import time

import numpy as np

from tailwatch.simulator.synthetic import synthetic_market
from tests.support.live import desk


async def main():
    series = [bars for seed in range(4) for bars in synthetic_market(seed, 100, 1).values()]
    market = {f"COIN{n}USDT": bars for n, bars in enumerate(series[:10])}
    positions = [{"symbol": symbol, "size": 1} for symbol in market]
    risk = {"horizons": ["5m", "1h", "24h"], "draws": 16_384}
    async with desk(
        market, portfolios={"main": {"positions": positions}}, scenarios={}, risk=risk
    ) as client:
        seconds = []
        for _ in range(300):
            began = time.monotonic()
            status, _ = await client.send(
                "POST", "/api/v1/what-if", {"portfolio": "main", "trades": positions[:3]}
            )
            seconds.append(time.monotonic() - began)
            if status != 200:
                raise SystemExit(f"HTTP {status}")
            await asyncio.sleep(0.02)
    print(
        "median {:.0f} ms, 99th percentile {:.0f} ms".format(
            *1000 * np.quantile(seconds, [0.5, 0.99])
        )
    )


if __name__ == "__main__":
    asyncio.run(main())
