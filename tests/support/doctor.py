"""The doctor, against an exchange that keeps the real time and does not say that it is ours."""

import asyncio
import contextlib
import json
import time
from functools import cache

from aiohttp import web

from tailwatch.bybit.stream import StreamTimeouts
from tailwatch.core.serving import serving
from tailwatch.doctor.examination import MACHINE, RECEIVERS, examine
from tailwatch.doctor.findings import Status
from tailwatch.doctor.probe import Patience
from tailwatch.files.settings import validate_settings
from tailwatch.simulator.account import Account
from tailwatch.simulator.options import expiries, option_name
from tailwatch.simulator.synthetic import START
from tailwatch_engine import Bars
from tailwatch_engine.core.times import HOUR, WEEK, round_down
from tests.support.accounts import KEYS
from tests.support.exchange import Exchange
from tests.support.live import running
from tests.support.markets import minutes, stablecoin

BRISK = Patience(listening=0.2)
# For what never answers.
IMPATIENT = Patience(listening=0.2, stream=StreamTimeouts(answer_within=2))
ACCOUNT = {"accounts": {"desk": KEYS}, "portfolios": {"main": {"account": "desk"}}}


@cache
def market():
    """With a stablecoin, a coin listed an hour ago, and one listed five hours ago."""
    shift, usual = round_down(int(time.time()), HOUR) - START, minutes()
    bars = usual | {"USDCUSDT": stablecoin(usual["BTCUSDT"])}
    bars["NEWUSDT"] = usual["SOLUSDT"].between(START - HOUR, START + 5 * HOUR)
    bars["YOUNGUSDT"] = usual["SOLUSDT"].between(START - 5 * HOUR, START + 5 * HOUR)
    return {s: Bars(b.seconds, b.starts + shift, b.values) for s, b in bars.items()}


def holding(*symbols, **more):
    positions = [{"symbol": symbol, "size": 1} for symbol in symbols]
    return {"portfolios": {"main": {"positions": positions} | more}}


class Venue:
    """`edits` change a path's JSON in place, and `answers` replace its handler."""

    def __init__(self, folder, skew=0):
        self.exchange, self.folder = Exchange(market(), time.time() + skew), folder
        self.account, self.faults = self.exchange.account, self.exchange.faults
        self.put = option_name("BTC", expiries(self.exchange.now + WEEK)[0], 85_000, "P")
        self.edits, self.answers = {}, {}

    @contextlib.asynccontextmanager
    async def serving(self):
        @web.middleware
        async def tamper(request, handler):
            response = await self.answers.get(request.path, handler)(request)
            if edit := self.edits.get(request.path):
                edit(body := json.loads(response.text))
                return web.json_response(body)
            return response

        app = web.Application(middlewares=[tamper])
        exchange = self.exchange
        orders = exchange.rest.private_route("order/realtime", Account.list_orders)
        app.add_routes([*exchange.rest.routes(), orders, *exchange.streams.routes()])
        async with serving(app, "127.0.0.1", 0) as exchange.address, running(exchange.play()):
            yield self

    def settings(self, **changes):
        values = {"listen": "127.0.0.1:0", "state_dir": str(self.folder / "state")}
        values |= {"risk": {"horizons": ["5m"]}} | holding("BTCUSDT") | changes
        values["bybit"] = self.exchange.urls | changes.get("bybit", {})
        return validate_settings(values, "test", environment=False)

    async def examine(self, patience=BRISK, **changes):
        return Checklist(await examine(self.settings(**changes), patience))


class Checklist:
    def __init__(self, diagnosis):
        self.diagnosis, self.findings = diagnosis, diagnosis.findings
        amiss = [f for f in self.findings if f.status in (Status.FAILED, Status.WARNING)]
        assert all(finding.remedy for finding in amiss)
        assert "could not be finished" not in str(amiss)

    def __getitem__(self, name):
        """The last finding of that name, as "status: detail remedy"."""
        *_, found = (f for f in self.findings if name in (f.name, f"{f.section}/{f.name}"))
        return f"{found.status}: {found.detail} {found.remedy}".strip()

    @property
    def amiss(self):
        return {f.name: f.status.value for f in self.findings if f.status != Status.OK}

    @property
    def of_bybit(self):
        return [f for f in self.findings if f.section not in (MACHINE, RECEIVERS)]


def refusing(code, message):
    async def answer(_):
        return web.json_response({"retCode": code, "retMsg": message, "result": {}})

    return answer


def with_status(status):
    async def answer(_):
        return web.Response(status=status, text="<html>No</html>", content_type="text/html")

    return answer


async def hanging(request):
    while request.transport:  # noqa: ASYNC110
        await asyncio.sleep(0.1)
    return web.Response()
