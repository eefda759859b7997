"""A desk that trades an account and a pushed book through seeded faults, and is hedged on paper.

Two more accounts, which are not hedged, go through every margin mode beside them.
The exchange, the daemons and the trader share one clock, which runs `HASTE` times too fast.
A seed's remainder by three says whether it has one daemon, one whose backups are restored, or two.
"""

import asyncio
import contextlib
import json
import random
import shutil
import sqlite3
import time
from collections import Counter, defaultdict, deque
from functools import cache
from types import SimpleNamespace

import aiohttp
from aiohttp import web

from tailwatch.core.contracts import Contract
from tailwatch.core.serving import serving
from tailwatch.hedging.fills import marked_key, write_link
from tailwatch.simulator.ledger import Fill
from tailwatch.simulator.synthetic import START
from tailwatch.store.format import FILE_NAME
from tailwatch_engine import Bars
from tests.support import margin_chaos
from tests.support.accounts import KEYS, keys_of, rounded
from tests.support.exchange import Exchange
from tests.support.hedging import LIMIT, SECRET
from tests.support.hurried import fast_wall_time, start_daemon, stop
from tests.support.live import Client, free_port, running, until
from tests.support.margin_chaos import EXPIRY, FUTURE, IN_USDC, MODES, MarginTrader, sizes_shown
from tests.support.markets import following, minutes, reverting, stablecoin
from tests.support.paper import AccountBook, PaperTrader, PushedBook, Volatility
from tests.support.tampering import OPTION_FIELDS, PERPETUAL_FIELDS, SpoiledField, Tampering

HASTE = 15
HOLD, WAIT, EXPIRES_AFTER, RECONCILE_EVERY, STALE_AFTER = 2, 20, 10, 10, 30
PERPETUAL, SPOT, OTHER = "BTCUSDT", "spot:BTCUSDT", "ETHUSDT"
OPENS = EXPIRY - 60  # so that every run has a delivery
UNHEDGED = ("b", "c")  # each names an account and its portfolio
MISHAPS = ("kill", "rename", "restore", "wrong wall clock", "replica")
MOST_CVAR = 2_000  # about that of five coins
REFUSALS = (
    *((500, {}), (502, {}), (429, {"Retry-After": "3"})),
    *((301, {"Location": "/moved"}), (307, {"Location": "/moved"})),
)


@cache
def market():
    """The synthetic market, moved in time from START to OPENS."""
    btc, other = (
        Bars(bars.seconds, bars.starts + OPENS - START, bars.values)
        for bars in map(minutes(days_before=0.5).get, (PERPETUAL, OTHER))
    )
    return {PERPETUAL: btc, OTHER: other, "USDCUSDT": stablecoin(btc)} | {
        symbol: following(btc, reverting(len(btc), 2e-5, seed=seed))
        for seed, symbol in enumerate((IN_USDC, FUTURE))
    }


def settings(exchange, address, state, receiver, max_lag=60, name="account"):
    limits = [LIMIT | {"max_usd": MOST_CVAR}]
    waits = {"max_lag": f"{max_lag}s", "reconcile_every": f"{RECONCILE_EVERY}s"}
    symbols = [PERPETUAL, SPOT, OTHER, IN_USDC, FUTURE, "spot:USDCUSDT"]
    return {
        "listen": address,
        "state_dir": str(state),
        "api": {"write_token": "t"},
        "bybit": exchange.urls | {"stale_after": f"{STALE_AFTER}s"},
        "risk": {"horizons": ["5m"], "draws": 1024, "pairs": [], "symbols": symbols},
        "accounts": {"a": KEYS | waits} | {name: keys_of(name) | waits for name in UNHEDGED},
        "scenarios": {
            "crash": {"horizon": "5m", "shocks": {PERPETUAL: f"{margin_chaos.CRASH:.0%}"}}
        },
        "portfolios": {
            name: {"account": "a", "limits": limits},
            "pushed": {"positions": [], "limits": limits},
        }
        | {name: {"account": name} for name in UNHEDGED},
        "alertmanager": {"urls": [f"http://{receiver}"]},
        "hedging": {
            "instruments": [PERPETUAL],
            "webhook_url": f"http://{receiver}/hedge",
            "webhook_secret": SECRET,
            "hold": f"{HOLD}s",
            "release": True,
            "wait": f"{WAIT}s",
            "expires_after": f"{EXPIRES_AFTER}s",
        },
    }


async def first_start(folder):
    """A state folder as it stands once the daemon is first ready. Every run begins from a copy."""
    client, state = Client(f"127.0.0.1:{free_port()}"), folder / "first-desk"
    async with Exchange(market(), OPENS + 2).serving() as exchange, running(exchange.play()):
        for name in UNHEDGED:
            exchange.open_account(name)
        values = settings(exchange, client.address, state, f"127.0.0.1:{free_port()}")
        daemon = start_daemon(values, folder / "first-desk.log")
        try:
            await until(client.ready, 240)
            await client.when("price_usd", symbol=PERPETUAL, category="spot")
        finally:
            await stop(daemon)
    return state


class FaultInjector:
    """Each method is a fault, which lasts until its `yield` returns."""

    KINDS = (
        *("lag_rest", "lag_stream", "blank_rest", "fail_rest", "drop_stream", "stall_stream"),
        *("repeat_pushes", "garble_pushes", "part_pushes", "refuse_proposals", "quieten"),
        *("limit_rate", "spoil_perpetual", "spoil_option"),
    )

    def __init__(self, exchange, trader, rng, max_lag):
        self.exchange, self.trader, self.rng, self.max_lag = exchange, trader, rng, max_lag
        self.account, self.counts, self._running = exchange.account.faults, Counter(), {}
        self._rate = rng.choice((0.3, 0.8, 2)) / max_lag  # of new faults, each second
        # If both sources are behind at once, nothing can show it.
        self._late_source, self._late_until = None, 0.0
        self.history, self._tampered = [], Tampering(exchange.faults).during

    def end_those_due(self, now):
        for kind, (_, ends) in list(self._running.items()):
            if now >= ends:
                next(self._running.pop(kind)[0], None)
                self.history.append((now, f"{kind} ends"))

    def tick(self, now):
        if self.rng.random() < self._rate:
            self.begin(self.rng.choice(self.KINDS), now)
        if self.rng.random() < 0.7 / self.max_lag:  # more often, since each has many forms
            self.begin(self.rng.choice(("spoil_perpetual", "spoil_option")), now)

    def begin(self, kind, now):
        """False if it cannot begin yet."""
        if kind in self._running:
            return False
        lasts = self.rng.uniform(0, 3 if kind == "blank_rest" else 1.5 * self.max_lag)
        if kind.startswith("lag_"):
            if kind != self._late_source and now < self._late_until:
                return False
            self._late_source, self._late_until = kind, now + lasts + self.max_lag + 3
        self.counts[kind] += 1
        self.history.append((now, kind))
        self._running[kind] = getattr(self, kind)(), now + lasts
        next(self._running[kind][0])
        return True

    def heal(self):
        while self._running:
            next(self._running.popitem()[1][0], None)

    def _set(self, target, **values):
        before = {name: getattr(target, name) for name in values}
        for name, value in values.items():
            setattr(target, name, value)
        yield
        for name, value in before.items():
            setattr(target, name, value)

    def lag_rest(self):
        lags = (self.rng.choice((0, 1, 1)) * self.rng.uniform(0, self.max_lag) for _ in range(3))
        names = "positions_lag", "wallet_lag", "executions_lag"
        return self._set(self.account, **dict(zip(names, lags, strict=True)))

    def lag_stream(self):
        return self._set(self.account, stream_lag=self.rng.uniform(0, self.max_lag))

    def blank_rest(self):
        blank = self.rng.choice(({"position"}, {"wallet"}, {"position", "wallet"}))
        return self._set(self.account, placeholders=blank)

    def fail_rest(self):
        failing = self.rng.choice(
            ("position/list", "wallet", "account/info", "query-api", "execution/list")
        )
        return self._set(self.exchange.faults, failing_urls=failing)

    def drop_stream(self):
        self.exchange.faults.handshake_statuses.extend([502] * self.rng.randrange(3))
        self.exchange.streams.drop_clients()
        yield

    def stall_stream(self):
        yield from self._set(self.exchange.faults, deaf=True)
        self.exchange.streams.drop_clients()  # a socket does not lose frames and then carry on

    def _tamper(self, change):
        """Only the pushes of the private streams."""
        return self._tampered(lambda f: change(f) if isinstance(f, dict) and "id" in f else [f])

    def repeat_pushes(self):
        sent = defaultdict(list)  # by account

        def with_an_old_one(frame):
            (own := sent[frame["id"].partition("-")[0]]).append(frame)
            return [frame, self.rng.choice(own)]

        return self._tamper(with_an_old_one)

    def garble_pushes(self):
        return self._tamper(lambda frame: [self.rng.choice((frame, json.dumps(frame)[:-9]))])

    def part_pushes(self):
        wallet_first = self.rng.random() < 0.5
        return self._set(
            self.account, wallet_first=wallet_first, between_pushes=self.rng.random() / 2
        )

    def refuse_proposals(self):
        refusal, fills = self.rng.choice(REFUSALS), self.rng.random() < 0.5
        return self._set(self.trader, refusal=refusal, fills_when_refusing=fills)

    def quieten(self):
        return self._set(self.exchange.faults, muted={self.rng.choice((PERPETUAL, OTHER))})

    def limit_rate(self):
        path = self.rng.choice(("", "position", "wallet"))
        return self._set(self.account, rate_limited=0.5, rate_limited_path=path)

    def _spoiled(self, symbols, fields):
        spoiled = SpoiledField(self.rng, self.rng.choice(symbols), fields)
        self.history.append((self.history[-1][0], str(spoiled)))
        return spoiled

    def spoil_perpetual(self):
        return self._tampered(self._spoiled((PERPETUAL, IN_USDC), PERPETUAL_FIELDS).in_frame)

    def spoil_option(self):
        """On the stream and in REST's chain alike."""
        spoiled = self._spoiled((margin_chaos.PUT, margin_chaos.CALL), OPTION_FIELDS)
        options, fields = self.exchange.options, self.exchange.faults.option_fields
        row = options.ticker(spoiled.symbol, streamed=True)
        row |= options.ticker(spoiled.symbol, streamed=False)
        fields[spoiled.symbol] = spoiled.in_row(row)
        yield
        fields.clear()


class Daemon:
    """One daemon's place, which outlasts its processes. Its wall clock is `error` seconds out."""

    def __init__(self, folder, first, error):
        self.folder, self.error, self.address = folder, error, f"127.0.0.1:{free_port()}"
        self.file, self.backups = folder / "state" / FILE_NAME, [first / FILE_NAME]
        shutil.copytree(first, self.file.parent)
        self.names = {"account": "account", "pushed": "pushed"}  # of each book's portfolio
        self.process = self.document = None
        self.acknowledged = self.survivor = 0  # pushes: the last, and the previous process's last

    def back_up(self):
        """As docs/reference/storage.md says to, from another process than the daemon's."""
        self.backups.append(self.folder / f"backup-{len(self.backups)}")
        with (
            contextlib.closing(sqlite3.connect(self.file)) as live,
            contextlib.closing(sqlite3.connect(self.backups[-1])) as copy,
        ):
            live.backup(copy)

    def restore(self, backup):
        for path in self.file.parent.glob(f"{FILE_NAME}*"):
            path.unlink()
        shutil.copy(backup, self.file)

    def published(self, book):
        """The sizes behind a portfolio's figures, unless it has none or is marked unsure."""
        document, name = self.document, self.names[book]
        if not document or document["books"][name].get("unsure"):
            return None
        (entry,) = (each for each in document["portfolios"] if each["portfolio"] == name)
        return None if entry["missing"] else sizes_shown(document, entry)


class Run:
    def __init__(self, seed, first, folder, exchange, session, required):
        self.rng, self.folder, self.exchange, self.session = (
            random.Random(seed),
            folder,
            exchange,
            session,
        )
        # Most runs shrink the lags, and the daemon's allowance for them, so as to be quick.
        self.max_lag = 60 if seed % 20 == 19 else 6
        self.began, self.restores = fast_wall_time(HASTE), seed % 3 > 0
        self.daemons = [
            Daemon(folder / f"daemon-{n}", first, (-120, 120, 0, 0)[(seed + n) % 4])
            for n in range(1 + (seed % 3 == 2))
        ]
        self.opened = exchange.now
        exchange.account.coins["USDT"] = 1e6  # so that margin never stands in a hedge's way
        self.books = {
            "account": AccountBook(self.clock, exchange),
            "pushed": PushedBook(self.clock),
        }
        self.trader = PaperTrader(
            self.rng,
            self.books,
            Volatility({s: market()[s] for s in (PERPETUAL, OTHER)}, OPENS),
            self.clock,
            sends_ids=seed % 6 != 0,
            is_contested=self.restores,
        )
        self.injector = FaultInjector(exchange, self.trader, self.rng, self.max_lag)
        self.counts, self.alerts = self.injector.counts, set()
        self.required = deque([*required, "restore" if seed % 3 == 1 else "rename"])
        self.unhedged = [
            MarginTrader(exchange, name, MODES[(seed + n) % 3], self.rng, self.counts)
            for n, name in enumerate(UNHEDGED)
        ]
        exchange.rest.now = self.clock
        for account in exchange.accounts:
            account.now, account.faults = self.clock, exchange.account.faults
        self.counts.update({"replica": len(self.daemons) - 1})
        self.counts.update({"wrong wall clock": sum(bool(each.error) for each in self.daemons)})
        # An earlier hedge and its lift show that this receiver sends ids.
        for size in (-0.5, 0.5) * self.trader.sends_ids:
            link = write_link(marked_key("0" * 32, is_lift=size > 0), 0, 0)
            exchange.account.trade([Fill("linear", PERPETUAL, size, link=link)])

    @property
    def document(self):
        return self.daemons[0].document

    def clock(self):
        return self.opened + fast_wall_time(HASTE) - self.began

    async def play(self):
        """The market moves every second, and what is due is sent more often."""
        while True:
            # Here, since a step waits for the daemon, and a fault must not outlast its limit.
            self.injector.end_those_due(self.clock())
            if self.clock() - self.exchange.now >= 1:
                await self.exchange.advance_to(self.clock())
                self.exchange.rest.requests.clear()  # its rate limit goes by the true clock
                for each in self.unhedged:
                    each.note_truth()
            await self.exchange.send_pushes_due()
            await self.trader.fill_what_is_due()
            await asyncio.sleep(0.2 / HASTE)

    async def hear_alerts(self, request):
        self.alerts |= {
            (alert["labels"]["alertname"], alert["labels"].get("portfolio"))
            for alert in await request.json()
        }
        return web.Response()

    def start(self, daemon, receiver):
        state, name = daemon.file.parent, daemon.names["account"]
        values = settings(self.exchange, daemon.address, state, receiver, self.max_lag, name)
        offset = SimpleNamespace(value=self.opened - self.began + daemon.error)
        daemon.survivor = daemon.acknowledged
        daemon.process = start_daemon(
            values, daemon.folder / "log", HASTE, offset, fits=self.folder.parent, fast_wall=True
        )

    async def restart(self, receiver, mishap):
        """Kill one. It may come back with its account's portfolio renamed, or from a backup."""
        daemon = self.rng.choice(self.daemons)
        await stop(daemon.process, kill=True)
        daemon.process = daemon.document = None
        self.counts.update({"kill", mishap})
        if mishap == "rename":
            daemon.names["account"] += "-renamed"
        elif mishap == "restore":
            daemon.restore(self.rng.choice(daemon.backups))
        await self.trade("account")
        await self.pause(self.rng.uniform(0, EXPIRES_AFTER))
        self.start(daemon, receiver)

    async def ask(self, daemon, method, path, **options):
        """None if the daemon is not listening, or will not answer."""
        with contextlib.suppress(aiohttp.ClientConnectionError):
            async with self.session.request(
                method, f"http://{daemon.address}{path}", **options
            ) as reply:
                return await reply.json() if reply.status == 200 else None
        return None

    async def trade(self, name):
        """Every size is one that the book has never had, so that a mix of two states shows."""
        book, rng = self.books[name], self.rng
        if name == "pushed" and not any(each.document for each in self.daemons):
            return
        held, coins = book.sizes, round(rng.uniform(8, 14), 3) * rng.choice((1, 1, -1))
        spot = abs(coins) - held.get(SPOT, 0)
        changes = rng.choice(
            (
                {PERPETUAL: coins - held.get(PERPETUAL, 0) - held.get(SPOT, 0)},
                {SPOT: spot, PERPETUAL: -abs(coins) - held.get(PERPETUAL, 0)},  # a carry
                {key: -size for key, size in held.items()},
                {PERPETUAL: round(-rng.uniform(0.1, 0.6) * held.get(PERPETUAL, 0), 3)},
                {OTHER: round(rng.uniform(-30, 30), 2) - held.get(OTHER, 0)},
                *({PERPETUAL: round(rng.uniform(-0.05, 0.05), 3)},) * 5,
            )
        )
        if changes := rounded(changes):
            await book.trade(changes)
            book.desk_traded = self.clock()
            self.counts["trades"] += 1

    async def push(self):
        book = self.books["pushed"]
        if self.clock() < book.push_due:
            return
        index = len(book.states) - 1
        positions = [
            dict(zip(("symbol", "category"), Contract.of(key).labels, strict=True), size=size)
            for key, size in book.sizes.items()
        ]
        options = {"json": {"positions": positions}, "headers": {"Authorization": "Bearer t"}}
        for daemon in (each for each in self.daemons if each.process and each.acknowledged < index):
            reply = await self.ask(daemon, "PUT", "/api/v1/portfolios/pushed", **options)
            if reply and reply["stored"]:
                daemon.acknowledged = index
        # One that is down, or is starting, is told before it can have seen a breach for `hold`.
        told = [each.acknowledged for each in self.daemons if each.document]
        if told and min(told) > book.acknowledged:
            book.acknowledge(min(told))

    async def look_back_and_back_up(self):
        daemon = self.rng.choice(self.daemons)
        if await self.ask(daemon, "GET", "/api/v1/past"):
            daemon.back_up()
            self.counts["backups"] += 1

    async def step(self):
        """A second passes. Then all that is published is held against the true books."""
        await asyncio.sleep(1 / HASTE)
        await self.push()
        # A trade may go unseen until the next statement, which may itself be late, or fail.
        allowed = self.max_lag + RECONCILE_EVERY + STALE_AFTER
        for daemon in (each for each in self.daemons if each.process):
            assert daemon.process.is_alive(), "the daemon died"
            daemon.document = await self.ask(daemon, "GET", "/api/v1/risk")
            for book in daemon.document["books"].values() if daemon.document else ():
                if shown := book["proposal"]:
                    self.trader.note_proposed(shown["data"], shown["type"])
            for each in self.unhedged if daemon is self.daemons[0] else ():
                each.judge(daemon.document, self.clock() - allowed)
            if (sizes := daemon.published("account")) is not None:
                assert sizes in self.books["account"].held_since(self.clock() - allowed), sizes
                self.counts["sure books checked"] += 1
            if (sizes := daemon.published("pushed")) is not None:
                assert sizes in [s for _, s in self.books["pushed"].states[daemon.survivor :]], (
                    sizes
                )
        assert not self.trader.faults, self.trader.faults

    async def steps_until(self, condition, what):
        deadline = time.monotonic() + 90
        while not condition():
            assert time.monotonic() < deadline, (
                f"{what}: {self.document and self.document['books']}"
            )
            await self.step()

    async def trade_through_faults(self, receiver):
        ends = self.clock() + 40 + 3 * self.max_lag
        while self.clock() < ends or self.required:
            self.injector.tick(self.clock())
            await self.do_what_is_required(receiver)
            for each in self.unhedged:
                if self.rng.random() < 0.6 / self.max_lag:
                    await each.act()
            for name in self.books:
                if self.rng.random() < 0.25:
                    await self.trade(name)
            if self.rng.random() < 0.1:
                await self.look_back_and_back_up()
            await self.step()
            if self.rng.random() < 0.2 / self.max_lag:
                await self.restart(receiver, self.rng.choice(MISHAPS[: 2 + self.restores]))
        self.injector.heal()
        for each in self.unhedged:
            await each.calm_down()

    async def do_what_is_required(self, receiver):
        """One at a time, and only while the daemon is there to meet it."""
        if not (self.required and self.document and self.rng.random() < 0.3):
            return
        if (kind := self.required.popleft()) in MarginTrader.KINDS:
            await self.rng.choice(self.unhedged).act(kind)
        elif kind in MISHAPS:
            await self.restart(receiver, kind)
        elif not self.injector.begin(kind, self.clock()):
            self.required.append(kind)

    async def see_every_account_right(self):
        for each in self.unhedged:
            await self.steps_until(
                lambda each=each: each.is_sure_and_right(self.document),
                f"{each.name} is not sure and right",
            )

    async def set_books(self, spot, kept):
        """Leave each book with this much spot, and its perpetual if that is `kept`."""
        for book in self.books.values():
            wanted = {SPOT: spot, PERPETUAL: kept * book.sizes.get(PERPETUAL, 0)}
            trades = {k: wanted.get(k, 0) - book.sizes.get(k, 0) for k in wanted | book.sizes}
            if trades := rounded(trades):
                await book.trade(trades)
                book.desk_traded = self.clock()

    async def pause(self, seconds):
        ends = self.clock() + seconds
        await self.steps_until(lambda: self.clock() > ends, "time stands still")

    async def leave_a_hedge_behind(self):
        """With no fault, a hedge whose position has gone is lifted, to the last lot."""
        self.trader.is_prompt = True
        await self.pause(EXPIRES_AFTER)
        await self.set_books(spot=0, kept=False)
        await self.steps_until(self.is_sure_and_right, "the books are not sure and right")
        await self.pause(EXPIRES_AFTER + 3)
        await self.set_books(spot=round(self.rng.uniform(8, 14), 3), kept=False)
        await self.steps_until(
            lambda: all(book.sizes.get(PERPETUAL) for book in self.books.values()),
            "a lasting breach has not been hedged",
        )
        await self.steps_until(self.is_sure_and_right, "the books are not sure and right")
        lifted = self.books.values()
        if len(self.daemons) > 1:  # only an account's executions tell one of the other's hedge
            await stop(self.daemons.pop(self.rng.randrange(2)).process, kill=True)
            lifted = [self.books["account"]]
        await self.set_books(spot=0, kept=True)
        await self.steps_until(
            lambda: not any(book.sizes for book in lifted), "a hedge has been left behind"
        )
        self.trader.is_prompt = False
        self.counts["hedges left behind, and lifted"] += len(lifted)

    def is_sure_and_right(self):
        return all(
            each.published(n) == book.sizes
            for n, book in self.books.items()
            for each in self.daemons
        )

    async def breach_for_good(self):
        """With no fault it must bring a proposal. With a lasting one, an alert."""
        await self.steps_until(self.is_sure_and_right, "the books are not sure and right")
        if is_refused := self.rng.random() < 0.1:
            self.trader.refusal, self.trader.fills_when_refusing = (503, {}), False
        before = {name: len(each) for name, each in self.trader.received.items()}
        self.alerts.clear()
        for book in self.books.values():
            await book.trade({PERPETUAL: 30 - book.sizes.get(PERPETUAL, 0)})
            book.desk_traded = self.clock()
        await self.steps_until(
            lambda: all(
                ("TailwatchBreachUnhedged", self.daemons[0].names[name]) in self.alerts
                if is_refused
                else len(self.trader.received[name]) > before[name]
                for name in self.books
            ),
            "a lasting breach has gone unanswered",
        )
        self.counts["breaches alerted" if is_refused else "breaches answered"] += 1


async def run(seed, first, folder, required=()):
    """Raises AssertionError if a promise is broken. Gives the count of each fault and event.

    Beside those that it draws, it has each of the `required` kinds of fault or of trade.
    """
    async with (
        Exchange(market(), OPENS + 10 + seed % 7 * 4, source="bybit").serving() as exchange,
        aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(60)) as session,
    ):
        desk, app = Run(seed, first, folder, exchange, session, required), web.Application()
        for each in desk.unhedged:
            await each.open()
        app.router.add_post("/hedge", desk.trader.receive)
        app.router.add_post("/api/v2/alerts", desk.hear_alerts)
        async with serving(app, "127.0.0.1", 0) as receiver, running(desk.play()):
            for daemon in desk.daemons:
                desk.start(daemon, receiver)
            try:
                await desk.trade_through_faults(receiver)
                await desk.leave_a_hedge_behind()
                await desk.breach_for_good()
                await desk.see_every_account_right()
            except Exception:
                states = {name: book.states for name, book in desk.books.items()}
                record = {"now": desk.clock(), "books": states, "received": desk.trader.received}
                record["faults"] = desk.injector.history
                record["documents"] = [each.document for each in desk.daemons]
                for each in desk.unhedged:
                    record[each.name] = each.history, list(map(vars, each.truths))
                (folder / "ledger.json").write_text(json.dumps(record, indent=1))
                raise
            finally:
                for daemon in (each for each in desk.daemons if each.process):
                    await stop(daemon.process)
    return desk.counts + desk.trader.counts
