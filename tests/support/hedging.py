"""A receiver of hedge proposals."""

import asyncio
import contextlib
import os
import sys
import time
from pathlib import Path

from aiohttp import web
from pybit.exceptions import InvalidRequestError
from pybit.unified_trading import HTTP
from standardwebhooks import Webhook

from tailwatch.core.serving import serving
from tests.support.accounts import KEYS
from tests.support.live import POSITIONS, desk, process

SECRET = "whsec_" + "c2ltdWxhdGVk" * 3
LIMIT = {"measure": "cvar", "horizon": "5m", "confidence": 0.99, "max_usd": 500}
RECEIVER = Path(__file__).parents[2] / "examples" / "hedge_receiver.py"


def example_receiver(port, folder, *arguments, **options):
    return process(
        *(sys.executable, RECEIVER, "--port", port, "--ledger", folder / "paper", *arguments),
        env=os.environ | {"TAILWATCH_HEDGING__WEBHOOK_SECRET": SECRET},
        text=True,
        **options,
    )


async def place(exchange, order):
    """Send an order as it stands, through pybit. Gives Bybit's code, which is 0 if it is taken."""
    return await ask(exchange, "place_order", order)


async def ask(exchange, method, arguments):
    client = HTTP(api_key="simulated-trading-key", api_secret="simulated-secret")
    client.endpoint = exchange.urls["rest_url"]
    try:
        return (await asyncio.to_thread(getattr(client, method), **arguments))["retCode"]
    except InvalidRequestError as error:
        return error.status_code


async def own_hedge(client):
    return (await client.json("/api/v1/risk"))["books"]["main"]["hedge"]


class Inbox:
    """Verifies and keeps each post as (id, event), and after `delay` answers with `status`."""

    def __init__(self, status=204, headers=None, delay=0):
        self.posts, self.status, self.headers, self.delay = [], status, headers, delay
        self.times = []  # monotonic

    @property
    def proposals(self):
        """Each one's data, once."""
        return list({identity: event["data"] for identity, event in self.posts}.values())

    async def receive(self, request):
        self.times.append(time.monotonic())
        self.posts.append(
            (
                request.headers["webhook-id"],
                Webhook(SECRET).verify(await request.read(), dict(request.headers)),
            )
        )
        await asyncio.sleep(self.delay)
        return web.Response(status=self.status, headers=self.headers)

    @contextlib.asynccontextmanager
    async def serving(self):
        app = web.Application()
        app.router.add_post("/", self.receive)
        async with serving(app, "127.0.0.1", 0) as address:
            yield f"http://{address}/"

    @contextlib.asynccontextmanager
    async def desk(
        self,
        limits=(LIMIT,),
        prepare=None,
        positions=POSITIONS,
        account=False,
        names=("main",),
        **hedging,
    ):
        async with self.serving() as url:
            usual = {
                "instruments": ["BTCUSDT"],
                "webhook_url": url,
                "webhook_secret": SECRET,
                "hold": "1s",
            }
            source = {"account": "a"} if account else {"positions": positions}
            async with desk(
                portfolios={name: source | {"limits": list(limits)} for name in names},
                accounts={"a": KEYS} if account else {},
                risk={"symbols": [each["symbol"] for each in POSITIONS]},
                hedging=usual | hedging,
                api={"write_token": "t"},
                prepare=prepare,
            ) as client:
                yield client
