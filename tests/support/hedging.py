"""A receiver of hedge proposals."""

import contextlib

from aiohttp import web
from standardwebhooks import Webhook

from tailwatch.serving import serving
from tests.support.live import POSITIONS, desk

SECRET = "whsec_" + "c2ltdWxhdGVk" * 3
LIMIT = {"measure": "cvar", "horizon": "5m", "confidence": 0.99, "max_usd": 500}


class Inbox:
    """Verifies and keeps each post as (id, event), and answers with `status`."""

    def __init__(self, status=204):
        self.posts, self.status = [], status

    async def receive(self, request):
        self.posts.append(
            (
                request.headers["webhook-id"],
                Webhook(SECRET).verify(await request.read(), dict(request.headers)),
            )
        )
        return web.Response(status=self.status)

    @contextlib.asynccontextmanager
    async def serving(self):
        app = web.Application()
        app.router.add_post("/", self.receive)
        async with serving(app, "127.0.0.1", 0) as address:
            yield f"http://{address}/"

    @contextlib.asynccontextmanager
    async def desk(self, limits=(LIMIT,), prepare=None, **hedging):
        async with self.serving() as url:
            usual = {
                "instruments": ["BTCUSDT"],
                "webhook_url": url,
                "webhook_secret": SECRET,
                "hold": "1s",
            }
            books = {"main": {"positions": POSITIONS, "limits": list(limits)}}
            async with desk(
                portfolios=books, hedging=usual | hedging, api={"write_token": "t"}, prepare=prepare
            ) as client:
                yield client
