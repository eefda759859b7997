"""A place where daemons are started and killed, one after another."""

import contextlib

from tailwatch.simulator.synthetic import START
from tailwatch.store.bars import read_bars
from tailwatch.store.format import FILE_NAME, reading
from tests.support.exchange import Exchange
from tests.support.hurried import start_daemon, stop
from tests.support.live import POSITIONS, Client, free_port, running, until
from tests.support.markets import minutes


class Site(Client):
    """One state folder and one exchange, and whichever daemon is running on them."""

    def __init__(self, exchange, folder):
        super().__init__(f"127.0.0.1:{free_port()}")
        self.exchange, self.log, self.daemon = exchange, folder / "log", None
        folder.mkdir(exist_ok=True)
        self.file = folder / "state" / FILE_NAME
        self.values = {
            "listen": self.address,
            "state_dir": str(self.file.parent),
            "api": {"write_token": "t"},
            "bybit": exchange.urls,
            "risk": {"horizons": ["5m"], "draws": 2048, "pairs": []},
            "portfolios": {"main": {"positions": POSITIONS}},
        }

    async def start(self, haste=1, **changes):
        self.values |= changes
        self.log.write_text("")
        self.daemon = start_daemon(self.values, self.log, haste, patience=10)
        await until(self.ready, 240)

    async def kill(self):
        if self.daemon:
            await stop(self.daemon, kill=True)

    async def play_until(self, time, speed=2_000):
        self.exchange.speed = speed
        await until(lambda: self.exchange.now >= time)
        self.exchange.speed, now = 1, self.exchange.now
        await self.when("market_time_seconds", lambda reached: reached >= now + 1)

    async def push(self, name, **book):
        return await self.send("PUT", f"/api/v1/portfolios/{name}", book, Authorization="Bearer t")

    async def incidents(self):
        return (await self.json("/api/v1/alarms"))["alarms"]

    async def stored_bars(self, symbol, start, end, count=None):
        """Once they reach `end`, and are `count` in number. Writes trail readiness a little."""

        def whole():
            with reading(self.file) as database:
                bars = read_bars(database, (symbol, 60), start, end)
            return len(bars) and bars.end == end and count in (None, len(bars)) and bars

        return await until(whole)

    @property
    def fits(self):
        return [line.split()[3] for line in self.log.read_text().splitlines() if " took " in line]

    @property
    def environment(self):
        return {
            "TAILWATCH_LISTEN": self.address,
            "TAILWATCH_STATE_DIR": str(self.file.parent),
        } | {f"TAILWATCH_BYBIT__{key.upper()}": url for key, url in self.exchange.urls.items()}


@contextlib.asynccontextmanager
async def site(folder, start=START, days=2, market=None):
    async with (
        Exchange(market or minutes(days), start).serving() as exchange,
        running(exchange.play()),
    ):
        place = Site(exchange, folder)
        try:
            yield place
        finally:
            await place.kill()
