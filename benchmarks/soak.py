"""Thirty market days with faults, in one daemon: does anything grow?

    python -m benchmarks.soak [--days 30] [--seed 0]

It holds three assets over 5m and 1h, with the chaos test's faults but for kills, and a retention of
two days. Beside them an account trades about hourly. Each day it rolls its options, and swaps one
coin for another that has never been seen. Each day ends with the faults healed and the daemon
caught up, and is then measured.
Memory is the resident size of the daemon and its worker. Here both are forked from a test server
and share pages with it, so only the growth means anything.
"""

import argparse
import asyncio
import os
import random
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import psutil

from benchmarks.live import wide_market
from tailwatch.simulator.options import expiries, option_name
from tailwatch.simulator.synthetic import START
from tailwatch_engine.core.times import DAY, HOUR, format_time, round_down
from tests.support import chaos
from tests.support.accounts import KEYS
from tests.support.exchange import Exchange
from tests.support.hurried import start_daemon, stop, worker_of
from tests.support.live import Client, free_port, until
from tests.support.workers import WARM


async def roll(exchange, coin):
    """Close everything, and open a coin, a put that expires tomorrow, and a later call."""
    account = exchange.account
    for (category, symbol, _), held in [*account.positions.items(), *account.options.items()]:
        if held.size:
            await exchange.fill(category, symbol, -held.size)
    await exchange.fill("linear", coin, round(5e3 / exchange.mark_price(coin), 3))
    strike = float(f"{exchange.mark_price('BTCUSDT'):.2g}")
    for expiry, side in zip(expiries(exchange.now)[:4:3], "PC", strict=True):
        await exchange.fill("option", option_name("BTC", expiry, strike, side), -0.1)


async def main(days, seed, folder):
    # The usual three, and a new coin for each day.
    market, rng = wide_market(3 + days, days + 1, days_before=90), random.Random(seed)
    client, tasks, memory = Client(f"127.0.0.1:{free_port()}"), WARM.RawValue("i"), []
    async with Exchange(market, START).serving() as exchange:
        injector = chaos.FaultInjector(exchange, rng, list(market)[:3])
        values = chaos.settings(exchange, client.address, folder / "state") | {"retention": "2d"}
        values["risk"] = {"horizons": ["5m", "1h"], "draws": 2_048, "fit_deadline": "10h"}
        values["accounts"], values["portfolios"]["account"] = {"a": KEYS}, {"account": "a"}
        daemon = start_daemon(values, folder / "log", chaos.HASTE, injector.wall_offset, tasks)
        process = psutil.Process(daemon.pid)

        async def caught_up():
            assert daemon.is_alive(), (folder / "log").read_text()[-3_000:]
            await exchange.advance_to(exchange.now + 0.002)
            if not await client.ready():
                return False
            history = (await client.json("/api/v1/history"))["horizons"]
            return all(
                history[name][-1]["time"] == format_time(round_down(int(exchange.now), seconds))
                for name, seconds in (("5m", 300), ("1h", HOUR))
            )

        try:
            await until(caught_up, 600)
            print("day  memory MB  tasks  descriptors  threads  series  file MB  faults")
            for day in range(1, days + 1):
                injector.wall_offset.value += DAY  # a closed symbol is dropped by the wall clock
                await roll(exchange, list(market)[2 + day])
                while exchange.now < (end := START + day * DAY + 5):
                    injector.tick(chance=0.1)
                    if rng.random() < 1 / 6:
                        await exchange.fill("linear", "ETHUSDT", rng.choice((-1, 1)))
                    await exchange.advance_to(min(exchange.now + rng.uniform(0, 1_200), end))
                    await asyncio.sleep(chaos.TICK)
                injector.heal()
                await exchange.advance_to(max(exchange.now, end) + 1)
                await until(caught_up, 600)
                while not (scrape := await client.scrape()).value("ready"):
                    await until(caught_up, 600)
                memory.append(sum(p.memory_info().rss for p in (process, worker_of(daemon))) / 1e6)
                print(
                    f"{day:3} {memory[-1]:10.1f} {tasks.value:6} {process.num_fds():12} "
                    f"{process.num_threads():8} {len(scrape.samples):7} "
                    f"{scrape.value('storage_size_bytes') / 1e6:8.1f} {injector.counts.total():7}",
                    flush=True,
                )
        finally:
            await stop(daemon)
    first = min(4, len(memory) - 1)  # by then it has dropped a symbol, and pruned its bars
    rise = max(memory[first:]) / memory[first] - 1
    print(f"after day {first + 1}, memory was at most {rise:.1%} higher")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(main(arguments.days, arguments.seed, Path(scratch)))
