"""The daemon as a user runs it, against the simulated exchange at real speed.

    python -m benchmarks.live [footprint reaction clients crash flood scrape] [--assets N] [--cold]
    python -m benchmarks.live footprint reaction clients crash --whole-desk

The market is synthetic, with 100 days of history, and the horizons are 5m, 1h and 24h. The exchange
runs in this process, and is not counted. Memory is the peak PSS of the daemon and its workers
together, from launch; `--cold` compiles the kernels from nothing. CPU is theirs too.

`--whole-desk` is 50 coins, ten of them also in spot, 200 options on two coins, ten scenarios, and
ten portfolios with margin that each hold every coin. The options are dealt among `--option-books`.
One portfolio is an account with 150 open orders, and an eleventh is the firm. All have limits.
"""

import argparse
import asyncio
import contextlib
import itertools
import json
import math
import os
import re
import tempfile
import time
import zlib
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from http.client import HTTPConnection
from multiprocessing import get_context
from pathlib import Path

import aiohttp
import numpy as np
import psutil
from msgspec.structs import replace

from tailwatch.core.encoding import encode
from tailwatch.simulator.account import AccountChoices
from tailwatch.simulator.margin import OpenOrder
from tailwatch.simulator.options import expiries, option_name
from tailwatch.simulator.synthetic import START, synthetic_market
from tailwatch.store import records
from tailwatch.store.format import reading
from tailwatch_engine.core.times import DAY
from tests.support.accounts import KEYS
from tests.support.exchange import Exchange
from tests.support.live import TAILWATCH, Client, free_port, running, until

VAR = re.compile(r'\ntailwatch_var_usd{confidence="0.99",horizon="(.*)",portfolio="p0"} (.*)')
STRESS_TIME = re.compile(r"\ntailwatch_stress_updated_timestamp_seconds (.*)")
LIMITS = [
    {"measure": "cvar", "horizon": "1h", "confidence": 0.99, "max_usd": 1e7},
    {"measure": "stress", "scenario": "worst_crash", "max_usd": 1e8},
    {"measure": "daily_loss", "max_usd": 1e7},
]
TRADES_A_FRAME, FALLS, CLIENTS = 10, 8, 32
TRADE = '{"T":%d,"s":"%s","S":"Buy","v":"0.012","p":"%.4f","L":"PlusTick","i":"%036d","BT":false}'


def wide_market(assets, days_after=0.1, **options):
    """The synthetic three, and as many more groups of three as it takes."""
    markets = (synthetic_market(7 + n, days_after=days_after, **options) for n in itertools.count())
    groups = (market.items() for market in markets)
    named = ((f"X{n}{s}" if n else s, bars) for n, group in enumerate(groups) for s, bars in group)
    return dict(itertools.islice(named, assets))


def pss(daemon):
    """Ours alone: a file's pages count once, as if this process did not share them."""
    private, mapped = 0, Counter()
    for process in (daemon, *daemon.children(recursive=True)):
        with contextlib.suppress(psutil.NoSuchProcess, FileNotFoundError, ProcessLookupError):
            rollup = Path(f"/proc/{process.pid}/smaps_rollup").read_text()
            private += 1024 * sum(map(int, re.findall(r"Pss_Anon: +(\d+)", rollup)))
            mapped |= Counter({m.path: m.rss - m.anonymous for m in process.memory_maps()})
    return private + mapped.total()


def spread(seconds):
    median, p99, most = 1e3 * np.quantile(seconds, [0.5, 0.99, 1])
    return f"median {median:.0f} ms, p99 {p99:.0f} ms, most {most:.0f} ms, of {len(seconds):,}"


def portfolios_of(exchange, market, arguments):
    rng = np.random.default_rng(0)
    prices = {symbol: float(bars.between(0, START).close[-1]) for symbol, bars in market.items()}
    keys = {symbol: symbol for symbol in market}
    keys |= {f"spot:{symbol}": symbol for symbol in list(market)[: arguments.spot]}
    books = [
        {key: 1e5 / prices[s] * (rng.uniform(-1, 1) if n else 1) for key, s in keys.items()}
        for n in range(arguments.portfolios)
    ]
    options = {}
    while len(options) < arguments.options:
        coin = ("BTC", "ETH")[len(options) % 2]
        price, expiry = prices[f"{coin}USDT"], rng.choice(expiries(START + DAY))
        strike = float(f"{price * np.exp(rng.normal(0, 0.15)):.2g}")
        options[option_name(coin, expiry, strike, rng.choice(["C", "P"]))] = 1e4 / price
    for n, (name, size) in enumerate(options.items()):
        books[n // 2 % arguments.option_books][name] = size * rng.normal()
    equity = {"equity_usd": 1e6} if arguments.margin else {}
    found = {
        f"p{n}": {"positions": [{"symbol": s, "size": size} for s, size in book.items()], **equity}
        for n, book in enumerate(books)
    }
    if not arguments.firm:
        return found
    # The last book is an account, with two bids and a stop in each coin.
    last, account = list(found)[-1], exchange.account
    found[last], orders = {"account": "a"}, []
    account.choose(AccountChoices(coins={"USDT": 1e7}))
    for symbol, price in prices.items():
        account.fill("linear", symbol, books[-1][symbol])
        orders += [OpenOrder("linear", symbol, "Buy", 1e4 / price, x * price) for x in (0.95, 0.9)]
        orders.append(OpenOrder("linear", symbol, "Sell", 1e4 / price, 0.8 * price, "fall"))
    account.choose(AccountChoices(orders=orders))
    found["firm"] = {"members": list(found)}
    return {name: each | {"limits": LIMITS} for name, each in found.items()}


class Bench(Client):
    def __init__(self, exchange, market, arguments, folder, environment=None):
        super().__init__(f"127.0.0.1:{free_port()}")
        self.exchange, self.symbols, self.seconds = exchange, list(market), arguments.seconds
        self.peak, self.daemon, self.first_figure = 0, None, None
        self.state = Path(folder, "state")
        self.trades, self.stress_ages = arguments.trades, []
        scenarios = {
            f"s{n}": {"shocks": {symbol: "-15%"}}
            for n, symbol in enumerate(self.symbols[: arguments.portfolios])
        }
        values = {f"BYBIT__{key}": url for key, url in exchange.urls.items()} | {
            "LISTEN": self.address,
            "STATE_DIR": str(self.state),
            "BYBIT__REQUESTS_PER_SECOND": str(arguments.rate),
            "LOG__LEVEL": "error",
            "RISK__MODEL": arguments.model,
            "PORTFOLIOS": json.dumps(portfolios_of(exchange, market, arguments)),
            "ACCOUNTS": json.dumps({"a": KEYS} if arguments.firm else {}),
            "SCENARIOS": json.dumps(scenarios),
        }
        self._environment = os.environ | {f"TAILWATCH_{k.upper()}": v for k, v in values.items()}
        self._environment |= environment or {}
        self._environment |= {"NUMBA_CACHE_DIR": folder} if arguments.cold else {}

    async def launch(self):
        began, polls = time.monotonic(), itertools.count()
        self.daemon = psutil.Popen([*TAILWATCH, "run"], env=self._environment)

        async def ready():
            if self.daemon.poll() is not None:
                raise SystemExit("the daemon has stopped")
            if next(polls) % 5 == 0:  # these two are expensive, and would slow the start
                self.peak = max(self.peak, pss(self.daemon))
                if not self.first_figure and await self.var():
                    self.first_figure = time.monotonic() - began
            return await self.ready() or await asyncio.sleep(0.15)

        await until(ready, 900)
        return time.monotonic() - began

    def kill(self):
        with contextlib.suppress(psutil.NoSuchProcess):
            self.daemon.kill()
        self.daemon.wait()

    def cpu(self):
        return sum(self.daemon.cpu_times()[:4])

    async def var(self):
        """By horizon."""
        return {h: float(value) for h, value in VAR.findall((await self.get("/metrics"))[1])}

    async def prices(self):
        prices = {s.labels["symbol"]: s.value for s in (await self.scrape()).all("price_usd")}
        return {symbol: prices[symbol] for symbol in self.symbols}

    async def move_to(self, prices):
        self.exchange.now += 0.002
        for symbol, price in prices.items():
            await self.exchange.send_trades(symbol, [(self.exchange.now, price)])
            await self.exchange.send_mark(symbol, price)


def print_the_record(state):
    """The size of the last record of what was shown, and what its books and tails add."""
    with reading(state) as database:
        whole = records.read_last_shown(database, records.shown_span(database)[1])
    risks = [replace(each, shares={}) for each in whole.risks]
    bare = replace(whole, risks=risks, books={}, quotes={}, tails={}, calendar=[])
    size, without = (len(zlib.compress(encode(each))) / 1e3 for each in (whole, bare))
    print(f"a record is {size:.1f} kB, of which {size - without:.1f} kB explain and look back")


async def footprint(bench):
    began, cpu = time.monotonic(), bench.cpu()
    while time.monotonic() - began < bench.seconds:
        bench.peak = max(bench.peak, pss(bench.daemon))
        await asyncio.sleep(1)
    share = (bench.cpu() - cpu) / (time.monotonic() - began)
    print(f"memory: peak {bench.peak / 1e6:.0f} MB, now {pss(bench.daemon) / 1e6:.0f} MB")
    print(f"CPU, with every price moving ten times a second: {share:.3f} of a core")
    bench.kill()
    print_the_record(bench.state)
    await bench.exchange.advance_to(bench.exchange.now + 600)
    bench.exchange.rest.requests.clear()
    seconds, requests = await bench.launch(), len(bench.exchange.rest.requests)
    print(f"after kill -9 and ten minutes: ready in {seconds:.1f} s, with {requests} REST requests")


async def delay_of(bench, prices, traded):
    """Until one scrape shows the `traded` prices, and so the VaR of the same report."""
    symbol, price = next(reversed(traded.items()))
    shown = re.compile(rf'\ntailwatch_price_usd{{category="linear",symbol="{symbol}"}} (.*)')
    before, began = await bench.var(), time.monotonic()
    prices |= traded
    await bench.move_to(traded)
    while True:
        text = (await bench.get("/metrics"))[1]
        if stress := STRESS_TIME.search(text):
            bench.stress_ages.append(time.time() - float(stress[1]))
        if (found := shown.search(text)) and math.isclose(float(found[1]), price, rel_tol=1e-6):
            seconds, after = time.monotonic() - began, dict(VAR.findall(text))
            return seconds, float(after["5m"]) / before["5m"]
        if time.monotonic() - began > 10:
            raise SystemExit("VaR did not follow")
        await asyncio.sleep(0.005)


@contextlib.asynccontextmanager
async def steered(bench):
    """The market's own trades stop. In their place every price is sent ten times a second.

    So the daemon is as busy as ever, and a trade may come at any point of a refresh.
    """
    bench.exchange.speed = 0
    await asyncio.sleep(1)
    prices = await bench.prices()

    async def repeat():
        while True:
            await bench.move_to(prices)
            await asyncio.sleep(0.1)

    async with running(repeat()):
        yield prices
    bench.exchange.speed = 1


async def trade_delays(bench, count, rng):
    """Each trade is a small one, which the daemon has least reason to hurry for."""
    async with steered(bench) as prices:
        delays = []
        for symbol in itertools.islice(itertools.cycle(bench.symbols), count):
            await asyncio.sleep(rng.uniform(0, 0.2))
            traded = {symbol: prices[symbol] * (1 + rng.choice([-1e-4, 1e-4]))}
            delays.append((await delay_of(bench, prices, traded))[0])
    return delays


async def reaction(bench):
    rng = np.random.default_rng(1)
    delays = await trade_delays(bench, bench.trades, rng)
    print(f"from a trade to changed VaR on /metrics: {spread(delays)}")
    print(f"stress was at most {max(bench.stress_ages, default=math.nan):.1f} s old")


async def crash(bench):
    """Each fall comes on top of the last, a second or two later."""
    rng, falls, bench.stress_ages = np.random.default_rng(3), [], []
    async with steered(bench) as prices:
        for _ in range(FALLS):
            falls.append(await delay_of(bench, prices, {s: 0.95 * p for s, p in prices.items()}))
            rest = time.monotonic() + rng.uniform(1, 2)
            while time.monotonic() < rest:
                await delay_of(bench, prices, {bench.symbols[0]: prices[bench.symbols[0]]})
                await asyncio.sleep(0.1)
    print(f"from a 5% fall of every price to VaR: {spread([seconds for seconds, _ in falls])}")
    print(f"the first raised the 5m VaR {falls[0][1]:.1f}-fold")
    print(f"stress was at most {max(bench.stress_ages, default=math.nan):.1f} s old")


def ask_without_rest(address, route, stop):
    async def client(session, statuses):
        method, path, body = route
        while not stop.is_set():
            async with session.request(method, f"http://{address}{path}", json=body) as reply:
                async for _ in reply.content.iter_any():
                    pass
                statuses[reply.status] += 1

    async def every_client():
        statuses = Counter()
        async with aiohttp.ClientSession() as session, asyncio.timeout(600):
            await asyncio.gather(*(client(session, statuses) for _ in range(CLIENTS)))
        print(f"{route[1]} answered {dict(statuses)}", end=": ", flush=True)

    asyncio.run(every_client())


async def clients(bench):
    """They ask from another process, which shares the cores with the daemon and the exchange."""
    rng, count, spawn = np.random.default_rng(4), bench.trades // 5, get_context("spawn")
    alone = await trade_delays(bench, count, rng)
    print(f"with no client: {spread(alone)}")
    what_if = {"portfolio": "p0", "trades": [{"symbol": "BTCUSDT", "size": -1}]}
    since = (await bench.json("/api/v1/risk"))["time"]
    documents = ("risk", "history", "past", "events", f"explain?portfolio=p0&since={since}")
    reads = ("/metrics", *(f"/api/v1/{name}" for name in documents), "/readyz", "/")
    for route in [*(("GET", path, None) for path in reads), ("POST", "/api/v1/what-if", what_if)]:
        stop = spawn.Event()
        askers = spawn.Process(target=ask_without_rest, args=(bench.address, route, stop))
        askers.start()
        await asyncio.sleep(4)  # for its imports
        delays = await trade_delays(bench, count, rng)
        stop.set()
        await asyncio.to_thread(askers.join)
        ratios = np.quantile(delays, [0.5, 0.99]) / np.quantile(alone, [0.5, 0.99])
        print(f"{spread(delays)}; {ratios[0]:.1f} and {ratios[1]:.1f} times as long")


async def flood(bench):
    """Lag is the time that /healthz takes to answer, which is the loop's lag and a little more."""
    exchange, rng = bench.exchange, np.random.default_rng(2)
    exchange.faults.muted |= {f"publicTrade.{symbol}" for symbol in bench.symbols}

    async def pour(rate, sent):
        began, prices, symbols = time.monotonic(), await bench.prices(), bench.symbols
        while True:
            now = int(exchange.now * 1000)
            frames = []
            for symbol in symbols:
                ticks = prices[symbol] * (1 + 5e-5 * rng.standard_normal(TRADES_A_FRAME))
                trades = ",".join(TRADE % (now + n, symbol, p, n) for n, p in enumerate(ticks))
                head = f'"topic":"publicTrade.{symbol}","type":"snapshot","ts":{now}'
                frames.append(f'{{{head},"data":[{trades}]}}')
            due = int(rate * (time.monotonic() - began) - sent[0]) // TRADES_A_FRAME
            for client in list(exchange.streams.clients):
                for frame in itertools.islice(itertools.cycle(frames), min(due, 500)):
                    await client.send(frame)
                    sent[0] += TRADES_A_FRAME
            await asyncio.sleep(0.002)

    for rate in (5_000, 50_000, 500_000):
        sent, lags, ages, before = [0], [], [], await bench.scrape()
        began, cpu = time.monotonic(), bench.cpu()
        async with running(pour(rate, sent)):
            while (asked := time.monotonic()) - began < bench.seconds:
                await bench.get("/healthz")
                lags.append(time.monotonic() - asked)
                if len(lags) % 50 == 0:
                    text = (await bench.get("/metrics"))[1]
                    market_time = re.search(r"^tailwatch_market_time_seconds (.*)", text, re.M)
                    ages.append(exchange.now - float(market_time[1]))
                await asyncio.sleep(0.02)
        seconds, cpu = time.monotonic() - began, bench.cpu() - cpu
        await until(bench.ready)
        await asyncio.sleep(3)
        after = await bench.scrape()
        bars, passed_over, reconnects = (
            sum(s.value for s in after.all(name, **labels))
            - sum(s.value for s in before.all(name, **labels))
            for name, labels in (
                ("feed_bars_total", {"bar": "1m"}),
                ("feed_coalesced_frames_total", {}),
                ("feed_reconnects_total", {}),
            )
        )
        closes = np.diff([s.value("market_time_seconds") // 60 for s in (before, after)])[0]
        print(
            f"{sent[0] / seconds:,.0f} trades a second: {cpu / seconds:.2f} of a core, "
            f"{pss(bench.daemon) / 1e6:.0f} MB; lag {spread(lags)}; at most {max(ages):.1f} s "
            f"behind; {bars:.0f} of {closes * len(bench.symbols):.0f} bars; "
            f"{passed_over:,.0f} frames coalesced; {reconnects:.0f} reconnects"
        )
    exchange.faults.muted.clear()


def time_scrapes(address):
    def timed(path):
        began = time.monotonic()
        with contextlib.closing(HTTPConnection(address, timeout=10)) as connection:
            connection.request("GET", path)
            connection.getresponse().read()
        seconds = time.monotonic() - began
        time.sleep(0.2)
        return seconds

    timed("/healthz")  # this process's own first request is slow
    return [timed("/metrics") for _ in range(301)]


async def scrape(bench):
    """From another process, as this one is busy playing the exchange."""
    with ProcessPoolExecutor(1) as scraper:
        first, *later = await asyncio.wrap_future(scraper.submit(time_scrapes, bench.address))
    series = len((await bench.scrape()).samples)
    print(f"a scrape of {series:,} series: {spread(later)}; the first {1e3 * first:.0f} ms")


PARTS = {part.__name__: part for part in (footprint, reaction, clients, crash, flood, scrape)}


async def main(arguments, folder):
    market = wide_market(arguments.assets)
    async with Exchange(market, START).serving() as exchange, running(exchange.play()):
        bench = Bench(exchange, market, arguments, folder)
        try:
            seconds, requests = await bench.launch(), len(exchange.rest.requests)
            print(
                f"{arguments.assets} assets: first VaR in {bench.first_figure or seconds:.1f} s",
                end="",
            )
            print(f", and ready in {seconds:.1f} s, with {requests:,} REST requests", end="")
            print(
                f", for which the rate limit allows no less than {requests / arguments.rate:.1f} s"
            )
            for part in arguments.parts or PARTS:
                await PARTS[part](bench)
        finally:
            bench.kill()


def desk_parser(description):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--assets", type=int, default=10)
    parser.add_argument("--portfolios", type=int, default=1, help="and as many scenarios")
    parser.add_argument("--spot", type=int, default=0, help="of the assets, also held in spot")
    parser.add_argument("--options", type=int, default=0)
    parser.add_argument("--option-books", type=int, default=1)
    parser.add_argument("--margin", action="store_true")
    parser.add_argument("--firm", action="store_true", help="with limits, and an account's orders")
    parser.add_argument("--rate", type=int, default=50, help="of REST requests, a second")
    parser.add_argument("--model", default="default")
    parser.add_argument("--seconds", type=float, default=60.0)
    parser.add_argument("--cold", action="store_true")
    parser.add_argument("--trades", type=int, default=300, help="that `reaction` times")
    return parser


if __name__ == "__main__":
    parser = desk_parser(__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--whole-desk", action="store_true")
    if parser.parse_args().whole_desk:
        parser.set_defaults(assets=50, spot=10, options=200, portfolios=10, margin=True, firm=True)
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(main(parser.parse_args(), scratch))
