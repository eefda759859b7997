"""The daemon and the simulated exchange, joined by real sockets on loopback."""

import asyncio
import contextlib
import inspect
import random
import socket
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from unittest import mock

import aiohttp
import psutil
from prometheus_client.parser import text_string_to_metric_families

from tailwatch.files.settings import validate_settings
from tailwatch.service.daemon import Service
from tailwatch.simulator.synthetic import START
from tests.support.exchange import Exchange
from tests.support.forked_command import run_forked
from tests.support.markets import minutes
from tests.support.workers import WARM

TAILWATCH = [sys.executable, "-m", "tailwatch"]
POSITIONS = [
    {"symbol": s, "size": n} for s, n in (("BTCUSDT", 1), ("ETHUSDT", 20), ("SOLUSDT", 200))
]

_MOST_CLAIMS = 32
_claims = []


def tailwatch(*arguments, **options):
    """With any of `subprocess.run`'s options it starts cold, as it does for a user."""
    if not options:
        return run_forked(list(map(str, arguments)), 280)
    command = [*TAILWATCH, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=280, check=False, **options
    )


def free_port():
    """A port that stays free until its server starts, and between that server's restarts.

    It is below those that the system hands out. Its UDP twin is held, to keep other tests off it.
    """
    for port in random.SystemRandom().sample(range(20_000, 32_000), 100):
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind(("127.0.0.1", port))
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            claim.close()
        else:
            _claims.append(claim)
            if len(_claims) > _MOST_CLAIMS:
                _claims.pop(0).close()
            return port
    raise AssertionError("no port is free")


async def until(condition, seconds=120):
    """The first true value of `condition`. The deadline only keeps a failure from hanging."""
    try:
        async with asyncio.timeout(seconds) as deadline:
            while True:
                value = condition()
                if value := (await value if inspect.isawaitable(value) else value):
                    return value
                await asyncio.sleep(0.05)
    except TimeoutError as error:
        if not deadline.expired():
            raise
        source = inspect.getsource(condition).strip()
        raise AssertionError(f"still false after {seconds} s: {source}") from error


@contextlib.asynccontextmanager
async def running(coroutine):
    task = asyncio.create_task(coroutine)
    try:
        yield task
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


@contextlib.contextmanager
def process(*command, **options):
    with subprocess.Popen(list(map(str, command)), **options) as child:
        try:
            yield child
        finally:
            child.kill()


def is_alive(worker):
    with contextlib.suppress(psutil.NoSuchProcess):
        return worker.status() != psutil.STATUS_ZOMBIE
    return False


class Scrape:
    def __init__(self, text):
        self.text = text
        self.samples = [
            s for family in text_string_to_metric_families(text) for s in family.samples
        ]

    def all(self, name, /, **labels):
        name = f"tailwatch_{name}"
        return [s for s in self.samples if s.name == name and labels.items() <= s.labels.items()]

    def value(self, name, /, **labels):
        """The one matching sample's value, or None."""
        found = self.all(name, **labels)
        assert len(found) <= 1, found
        return found[0].value if found else None


@dataclass
class Client:
    address: str

    async def get(self, path):
        """(status, text); the status is 0 if nothing is listening."""
        try:
            async with aiohttp.request("GET", f"http://{self.address}{path}") as response:
                return response.status, await response.text()
        except aiohttp.ClientConnectionError:
            return 0, ""

    async def json(self, path):
        async with aiohttp.request(
            "GET", f"http://{self.address}{path}", raise_for_status=True
        ) as response:
            return await response.json()

    async def send(self, method, path, body, **headers):
        """(status, JSON)."""
        async with aiohttp.request(
            method, f"http://{self.address}{path}", json=body, headers=headers
        ) as response:
            return response.status, await response.json()

    async def ready(self, query=""):
        return (await self.get(f"/readyz{query}"))[0] == 200

    async def scrape(self):
        return Scrape((await self.get("/metrics"))[1])

    async def when(self, name, test=lambda value: value, seconds=120, **labels):
        """The first scrape in which a metric's value passes `test`."""

        async def passing():
            scrape = await self.scrape()
            value = scrape.value(name, **labels)
            return value is not None and test(value) and scrape

        return await until(passing, seconds)


@dataclass
class Desk(Client):
    exchange: Exchange


@contextlib.asynccontextmanager
async def desk(market=None, start=START, prepare=None, ready=True, **changes):
    """A daemon on a market that plays at real speed until `exchange.speed` is changed."""
    async with contextlib.AsyncExitStack() as stack:
        exchange = await stack.enter_async_context(Exchange(market or minutes(), start).serving())
        stack.enter_context(mock.patch("tailwatch.workers.process.CONTEXT", WARM))
        if prepare:
            prepare(exchange)
        values = {
            "listen": "127.0.0.1:0",
            "state_dir": stack.enter_context(tempfile.TemporaryDirectory()),
            "portfolios": {"main": {"positions": POSITIONS}},
            "scenarios": {"btc_crash": {"horizon": "5m", "shocks": {"BTCUSDT": "-15%"}}},
        } | changes
        values["bybit"] = exchange.urls | changes.get("bybit", {})
        values["risk"] = {"horizons": ["5m"], "draws": 2048, "pairs": []} | changes.get("risk", {})
        service = Service(validate_settings(values, "test"), "synthetic")
        async with running(exchange.play()), running(service.run()) as serving:
            await until(lambda: service.address or serving.done())
            client = Desk(service.address, exchange)
            if ready:
                await until(lambda: serving.done() or client.ready())
            yield client
