"""An account is hedged through a real crash, with every program run as a user would run it.

    python -m benchmarks.crash_drill DATA [--start 2025-10-10T20:40Z] [--minutes 50] [--speed 15]

DATA needs 5m or finer bars of BTCUSDT and ETHUSDT. REST runs behind the stream throughout. The
daemon is killed as soon as the receiver has filled a proposal, and is started again.
"""

import argparse
import asyncio
import contextlib
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import aiohttp

from tailwatch_engine.core.times import format_time, parse_time
from tests.support.hedging import SECRET
from tests.support.live import TAILWATCH, Client, free_port, process, until

RECEIVER = Path(__file__).parents[1] / "examples" / "hedge_receiver.py"
SETTINGS = """
listen = "{listen}"
[risk]
horizons = ["5m"]
finest_bar = "5m"
[portfolios.main]
account = "desk"
limits = [{{ measure = "cvar", horizon = "5m", confidence = 0.99, max_usd = {limit} }}]
[hedging]
instruments = ["BTCUSDT", "ETHUSDT"]
webhook_url = "http://127.0.0.1:{port}/hedge"
target = 0.1
"""
SECRETS = {
    "TAILWATCH_ACCOUNTS__DESK__API_KEY": "simulated-key",
    "TAILWATCH_ACCOUNTS__DESK__API_SECRET": "simulated-secret",
    "TAILWATCH_HEDGING__WEBHOOK_SECRET": SECRET,
    "TAILWATCH_API__WRITE_TOKEN": "t",
}


async def send(method, url, body):
    async with aiohttp.request(method, url, json=body, raise_for_status=True):
        pass


async def show(client, event):
    risk = await client.json("/api/v1/risk")
    prices, entry = risk["horizons"][0]["prices"], risk["portfolios"][0]
    held = {key: round(usd / prices[key], 3) for key, usd in entry["exposures"].items()}
    use, unsure = risk["limits"][0]["use"], risk["books"]["main"]["unsure"]
    print(f"{risk['time']}  {event:10} use {use:.2f}  {held}  {unsure or 'sure'}", flush=True)
    return risk


async def main(arguments, folder, programs):
    def start(*command, **options):
        return programs.enter_context(process(*command, text=True, cwd=folder, **options))

    played = "--data", arguments.data.resolve(), "--start", arguments.start
    simulator = start(
        *TAILWATCH, "simulate", *played, "--speed", arguments.speed, stdout=subprocess.PIPE
    )
    exports = dict(shlex.split(simulator.stdout.readline())[1].split("=", 1) for _ in range(3))
    environment, exchange = os.environ | exports | SECRETS, exports["TAILWATCH_BYBIT__REST_URL"]
    for symbol, size in (("BTCUSDT", 1), ("ETHUSDT", 20)):
        order = {"category": "linear", "symbol": symbol, "side": "Buy", "qty": size}
        await send("POST", f"{exchange}/simulator/fill", order)
    client, port, fills = Client(f"127.0.0.1:{free_port()}"), free_port(), folder / "fills"
    (folder / "desk.toml").write_text(
        SETTINGS.format(listen=client.address, port=port, limit=arguments.limit)
    )
    with fills.open("w") as output:
        receiver = sys.executable, RECEIVER, "--port", port, "--simulator", exchange
        start(*receiver, env=environment, stdout=output, stderr=subprocess.DEVNULL)
    daemon = start(*TAILWATCH, "run", "--config", "desk.toml", env=environment)
    await until(client.ready, 300)
    await send(
        "PUT", f"{exchange}/simulator/account-faults", {"positions_lag": 45, "wallet_lag": 30}
    )
    await show(client, "ready")
    book = {"positions": [{"symbol": "ETHUSDT", "size": 3}]}
    await client.send("PUT", "/api/v1/portfolios/otc", book, Authorization="Bearer t")
    await until(fills.read_text, 600)

    async def proposal():
        return (await client.json("/api/v1/risk"))["books"]["main"]["proposal"]

    await until(proposal)
    before = await show(client, "filled")
    daemon.kill()
    daemon.wait()
    start(*TAILWATCH, "run", "--config", "desk.toml", env=environment)
    await until(client.ready, 300)
    after = await show(client, "restarted")
    end = parse_time(arguments.start) + 60 * arguments.minutes
    await client.when("market_time_seconds", lambda time: time >= end, seconds=3_600)
    await client.when("positions_unsure", lambda unsure: not unsure, seconds=300, portfolio="main")
    await show(client, "end")
    past = await client.json(f"/api/v1/past?time={format_time(parse_time(before['time']) - 60)}")
    print(fills.read_text(), end="")
    checks = {
        "one proposal was filled": fills.read_text().count("filled:") == 1,
        "it outlived the kill": after["books"]["main"]["proposal"]["id"]
        == before["books"]["main"]["proposal"]["id"],
        "so did the pushed book": "otc" in after["books"],
        "and the record of what was shown": bool(past["shown"]),
        "no state was set aside": (await client.scrape()).value("storage_set_aside_total") == 0,
    }
    for name, holds in checks.items():
        print("ok    " if holds else "FAILED", name)
    return all(checks.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--start", default="2025-10-10T20:40Z")
    parser.add_argument("--minutes", type=int, default=50)
    parser.add_argument("--speed", type=float, default=15)
    parser.add_argument(
        "--limit", type=float, default=6_000, help="on 99%% CVaR over 5m, in dollars"
    )
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        sys.exit(not asyncio.run(main(parser.parse_args(), Path(scratch), stack)))
