"""Three market hours of seeded faults, and what a run with none would have stored."""

import asyncio
import contextlib
import json
import random
import shutil
import sqlite3
from collections import Counter
from functools import cache

import numpy as np
from msgspec.structs import replace

from tailwatch.files.calendar import load_calendar
from tailwatch.simulator.synthetic import START
from tailwatch.store import records
from tailwatch.store.bars import read_bars
from tailwatch.store.format import FILE_NAME, reading
from tailwatch_engine import Portfolio, Position, Replay
from tailwatch_engine.core.times import format_time, parse_time
from tests.support.exchange import Exchange
from tests.support.hurried import start_daemon, stop
from tests.support.live import POSITIONS, Client, free_port, until
from tests.support.markets import config, minutes
from tests.support.tampering import PERPETUAL_FIELDS, SpoiledField, Tampering
from tests.support.workers import WARM

# It takes in a refit, the break in correlation, and the crash.
END = START + 3 * 3600
HASTE, TICK = 25, 0.025
BOOKS = {"main": POSITIONS, "btc": POSITIONS[:1]}
PAIRS = (("BTCUSDT", "SOLUSDT"),)
GARBAGE = ("", "{", "[]", '{"topic":"kline.1.BTCUSDT","data":[{"start":"soon"}]}', "null")


def market():
    return minutes(days_before=1)


class FaultInjector:
    """Each method is a fault. It lasts from its start to its `yield`'s return, some ticks later."""

    def __init__(self, exchange, rng, symbols):
        self.exchange, self.faults, self.rng, self.symbols = exchange, exchange.faults, rng, symbols
        self.wall_offset = WARM.RawValue("d")
        self.counts = Counter()
        self._running, self._tampered = [], Tampering(self.faults).during

    KINDS = (
        *("drop", "stall", "mute", "duplicate", "reorder", "garble", "misdate", "refuse"),
        *("withhold", "throttle", "jump_wall_clock", "jump_market_clock"),
        *("hush", "trade_blocks", "move_mark", "misstate", "spoil_ticker"),
    )

    def tick(self, chance):
        for fault in [f for f in self._running if self.rng.random() < 0.07]:
            self._end(fault)
        if self.rng.random() < chance:
            self.counts[kind := self.rng.choice(self.KINDS)] += 1
            self._running.append(fault := getattr(self, kind)())
            next(fault)

    def heal(self):
        for fault in list(self._running):
            self._end(fault)
        self.faults.rest_statuses.clear()

    def _end(self, fault):
        self._running.remove(fault)
        next(fault, None)

    def _within(self, collection, item):
        collection.add(item)
        yield
        collection.discard(item)

    def _for_a_symbol(self, table, value):
        table[symbol := self.rng.choice(self.symbols)] = value
        yield
        table.pop(symbol, None)

    def _topic(self):
        return self.rng.choice(("publicTrade.", "tickers.", "kline.1.")) + self.rng.choice(
            self.symbols
        )

    def drop(self):
        self.faults.handshake_statuses.extend([502] * self.rng.randrange(3))
        self.faults.stalled_handshakes = self.rng.random() < 0.2
        self.exchange.streams.drop_clients()
        yield

    def stall(self):
        self.faults.deaf = True
        yield
        self.faults.deaf = False

    def mute(self):
        return self._within(self.faults.muted, self.rng.choice((self._topic(), *self.symbols)))

    def duplicate(self):
        return self._tampered(lambda frame: [frame] * self.rng.randint(1, 2))

    def reorder(self):
        held = []

        def shuffle(frame):
            held.append(frame)
            self.rng.shuffle(held)
            return [held.pop() for _ in range(self.rng.randint(len(held) > 20, len(held)))]

        return self._tampered(shuffle)

    def garble(self):
        def garbled(frame):
            text = json.dumps(frame)
            bad = self.rng.choice((*GARBAGE, text[: self.rng.randrange(len(text))]))
            return [bad if self.rng.random() < 0.3 else frame]

        return self._tampered(garbled)

    def misdate(self):
        def misdated(frame):
            if isinstance(frame, str) or "ts" not in frame or self.rng.random() > 0.1:
                return [frame]
            return [frame | {"ts": frame["ts"] + self.rng.choice((-(10**8), 10**4, 10**10))}]

        return self._tampered(misdated)

    def refuse(self):
        self.exchange.streams.drop_clients()
        return self._within(self.faults.refused, self._topic())

    def withhold(self):
        """One symbol's bars come by neither road, while the others go on."""
        symbol = self.rng.choice(self.symbols)
        self.faults.broken_history.add(symbol)
        yield from self._within(self.faults.muted, f"kline.1.{symbol}")
        self.faults.broken_history.discard(symbol)

    def throttle(self):
        self.faults.rest_statuses.extend(self.rng.choices((429, 429, 500, 502, 403), k=3))
        yield

    def jump_wall_clock(self):
        self.wall_offset.value += self.rng.choice((-7200, -2, 10, 3 * 86_400))
        yield

    def jump_market_clock(self):
        self.exchange.now = min(self.exchange.now + self.rng.uniform(0, 900), self.exchange.end)
        yield

    def hush(self):
        return self._within(self.faults.quiet, self.rng.choice(self.symbols))

    def trade_blocks(self):
        return self._for_a_symbol(self.faults.block_trades, self.rng.choice((-0.1, -0.03, 0.03)))

    def move_mark(self):
        """The mark confirms the price, so one that is far off is a real move."""
        index = self._for_a_symbol(self.faults.index_gaps, self.rng.uniform(-0.03, 0.03))
        next(index)
        yield from self._for_a_symbol(self.faults.mark_gaps, self.rng.uniform(-3e-4, 3e-4))
        next(index, None)

    def spoil_ticker(self):
        spoiled = SpoiledField(self.rng, self.rng.choice(self.symbols), PERPETUAL_FIELDS)
        return self._tampered(spoiled.in_frame)

    def misstate(self):
        """No trade gives it away, so only an audit finds it, and that needs some time to be left.

        It spares what the model reads: a forecast on a wrong price is published, and then stands.
        """

        def misstated(candle):
            wrong = replace(candle, open=candle.close, volume=candle.volume / 2)
            return wrong if candle.start < 1000 * (END - 600) else candle

        return self._for_a_symbol(self.faults.misstated, misstated)


def settings(exchange, address, state):
    return {
        "listen": address,
        "state_dir": str(state),
        "bybit": exchange.urls | {"stale_after": "5s", "requests_per_second": 4},
        "risk": {"horizons": ["5m"], "draws": 512, "pairs": ["/".join(pair) for pair in PAIRS]},
        "portfolios": {name: {"positions": positions} for name, positions in BOOKS.items()},
    }


@cache
def clean_run():
    """By time and portfolio [VaR, CVaR, ...]; the alarms; and by time and portfolio the loss."""
    books = tuple(
        Portfolio(name, tuple(Position(p["symbol"], p["size"]) for p in positions))
        for name, positions in BOOKS.items()
    )
    settings = config(portfolios=books, pairs=PAIRS, draws=512, calendar=load_calendar(None))
    replay = Replay(settings, market())
    walked = list(replay.walk(START, END))
    losses = {format_time(f.time): {r.portfolio: r.loss for r in f.results} for f in walked[1:]}
    forecasts = {
        format_time(f.time): {
            p.portfolio: [x for m in p.measures for x in (m.var, m.cvar)] for p in f.portfolios
        }
        for f in walked
    }
    assert replay.monitor.fit_status(300).successes > 1
    alarms = {
        (format_time(a.time), a.kind, a.subject)
        for incident in replay.monitor.alarms().incidents
        for a in incident.alarms
    }
    return forecasts, alarms, losses


def figures(point):
    return {
        name: [x for level in levels for x in (level["var"], level["cvar"])]
        for name, levels in point["risk"].items()
    }


def agree(ours, theirs):
    return np.allclose(ours, theirs, rtol=1e-6, atol=0)


def differing(points):
    """The closes at which these forecasts are not the clean run's.

    "btc" may have been published while another symbol was overdue. `check_record` judges that.
    """
    points = {point["time"]: point for point in points}

    def is_clean(point, books):
        ours, excused = figures(point), {"btc"}.intersection(point["published"])
        return ours.keys() == books.keys() and all(
            agree(ours[name], books[name]) for name in books.keys() - excused
        )

    return [
        time
        for time, books in clean_run()[0].items()
        if time not in points or not is_clean(points[time], books)
    ]


def log_every_version(state):
    """From now on SQLite itself notes each forecast that is stored, even if it is replaced."""
    with contextlib.closing(sqlite3.connect(state / FILE_NAME)) as database:
        database.executescript("""
            CREATE TABLE versions AS SELECT json FROM forecasts;
            CREATE TRIGGER made AFTER INSERT ON forecasts
                BEGIN INSERT INTO versions VALUES (new.json); END;
            CREATE TRIGGER changed AFTER UPDATE ON forecasts
                BEGIN INSERT INTO versions VALUES (new.json); END;
        """)


def check_record(state):
    """A published figure never changes, and is the clean run's unless a symbol was overdue."""
    with reading(state) as database:
        rows = database.execute("SELECT json FROM versions ORDER BY rowid").fetchall()
    (clean, _, losses), shown = clean_run(), {}
    for point in (json.loads(text) for (text,) in rows):
        time, ours = point["time"], figures(point)
        for name in BOOKS:
            if (time, name) in shown:
                assert name in point["published"], point
                assert ours[name] == shown[time, name], point
            elif name in point["published"]:
                shown[time, name] = ours[name]
                # "main" holds every symbol, so it has a figure only if none is overdue.
                if "main" in ours:
                    assert agree(ours[name], clean[time][name]), point
                else:
                    assert np.allclose(ours[name], clean[time][name], rtol=0.25), point
        for name, loss in point["losses"].items() if time in losses else ():
            assert agree(loss, losses[time][name]), point
    assert shown
    last = {point["time"]: point["losses"].keys() for point in stored_points(state)}
    assert [time for time in losses if last[time] != losses[time].keys()] == []


async def first_start(folder):
    """A state folder as it stands once the daemon is first ready. Every run begins from a copy."""
    client, state = Client(f"127.0.0.1:{free_port()}"), folder / "first"
    async with Exchange(market(), START + 2).serving() as exchange:
        daemon = start_daemon(settings(exchange, client.address, state), folder / "first.log")

        async def ready():
            await exchange.advance_to(exchange.now + 0.01)
            return await client.ready()

        try:
            await until(ready, 240)
        finally:
            await stop(daemon)
    log_every_version(state)
    return state


async def run(seed, first, folder):
    """Raises AssertionError unless it ends as a clean run does. Gives the count of each fault."""
    rng, client = random.Random(seed), Client(f"127.0.0.1:{free_port()}")
    state, dead_spans = shutil.copytree(first, folder / "state"), []
    async with Exchange(market(), START + 59).serving() as exchange:
        exchange.end = END + 5
        injector = FaultInjector(exchange, rng, list(market()))

        def start():
            values = settings(exchange, client.address, state)
            return start_daemon(
                values, folder / "daemon.log", HASTE, injector.wall_offset, fits=first.parent
            )

        async def settled():
            assert daemon.is_alive(), "the daemon died"
            await exchange.advance_to(min(exchange.now + 0.02, END + 59))
            with contextlib.suppress(OSError):
                points = (await client.json("/api/v1/history"))["horizons"]["5m"]
                return (
                    not (differing(points) or differing(stored_points(state)))
                    and await client.ready()
                    and not wrong_bars(state)
                )

        daemon = start()
        try:
            while exchange.now < exchange.end:
                assert daemon.is_alive(), "the daemon died"
                injector.tick(chance=0.4)
                if rng.random() < 0.03:
                    await stop(daemon, kill=True)
                    injector.counts["kill"] += 1
                    died = exchange.now
                    await exchange.advance_to(min(died + rng.uniform(0, 1200), exchange.end))
                    dead_spans.append((died, exchange.now))
                    daemon = start()
                await exchange.advance_to(min(exchange.now + rng.uniform(0, 300), exchange.end))
                await asyncio.sleep(TICK)
            injector.heal()
            await until(settled, 60)
        finally:
            await stop(daemon)
    check_stored(state, dead_spans)
    return injector.counts


def stored_points(state):
    with reading(state) as database:
        return [json.loads(records.encode(p)) for p in records.read_points(database, 300)]


def wrong_bars(state):
    """The symbols whose stored bars are not exactly the market's."""
    with reading(state) as database:
        return [
            symbol
            for symbol, bars in market().items()
            for ours, true in [(read_bars(database, (symbol, 60)), bars.between(0, END))]
            if not np.array_equal(ours.starts, true.starts)
            or not np.array_equal(ours.values, true.values)
        ]


def check_stored(state, dead_spans):
    points = stored_points(state)
    with reading(state) as database:
        incidents = list(map(json.loads, records.read_alarms(database)))
    assert wrong_bars(state) == []
    assert differing(points) == []
    check_record(state)
    for point in points:
        time = parse_time(point["time"])
        if any(died < time < back - 60 for died, back in dead_spans):
            assert point["published"] == [], point
    # A surge is seen within the bar if the feed is up, and at the close if not: so, once, but
    # not always at one time. Breaches count only published forecasts, which differ.
    ours = [(a["time"], a["kind"], a["subject"]) for i in incidents for a in (i, *i["joined"])]
    assert _comparable(ours) == _comparable(clean_run()[1])


def _comparable(alarms):
    return sorted(
        ("" if kind == "risk_surge" else time, kind, subject)
        for time, kind, subject in alarms
        if kind != "var_breaches"
    )
