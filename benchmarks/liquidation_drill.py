"""Leveraged accounts in each margin mode go through a real crash, watched by `tailwatch run`.

    python -m benchmarks.liquidation_drill DATA [--marks DIR] [--start TIME] [--hours 11]

DATA needs 5m or finer bars of BTC, ETH, SOL, ADA, AVAX, AAVE, APE and WIF. Marks are the trades',
held within the range of the mark-price bars in `--marks`, where there are any. Each account opens
at the start with $100,000.

The market moves in steps. After each, once /metrics has stopped changing, every margin rate is held
against the simulated exchange's ledger. It fails if one that is shown as sure is over 2% out, or if
an account is liquidated with no warning. The times are those at which Alertmanager had each alert.
The daemon's library of crashes has only those that had ended by the market's time.
"""

import argparse
import asyncio
import os
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from aiohttp import web

from tailwatch.core.serving import serving
from tailwatch.files.prices import read_prices
from tailwatch.limits import measure
from tailwatch.simulator.account import AccountChoices
from tailwatch.simulator.margin import OpenOrder
from tailwatch.simulator.options import expiries, option_name
from tailwatch_engine.core.times import HOUR, WEEK, format_time, parse_time
from tailwatch_engine.data.bars import LOW
from tests.support.exchange import Exchange
from tests.support.live import TAILWATCH, Client, Scrape, free_port, process, running, until

EQUITY, MOST_GAP = 100_000, 0.02
CROSS, ISOLATED, PORTFOLIO = "REGULAR_MARGIN", "ISOLATED_MARGIN", "PORTFOLIO_MARGIN"
# The mode, the shares of equity held in coins, and the contracts as multiples of equity.
ACCOUNTS = {
    "BTC 3x": (CROSS, {}, {"BTC": 3}),
    "BTC 5x": (CROSS, {}, {"BTC": 5}),
    "BTC 10x": (CROSS, {}, {"BTC": 10}),
    "BTC 4x on BTC": (CROSS, {"BTC": 1}, {"BTC": 4}),
    "ETH 5x isolated": (ISOLATED, {}, {"ETH": 5}),
    "majors 2x": (CROSS, {}, {"BTC": 1, "ETH": 0.5, "SOL": 0.5}),
    "SOL 5x": (CROSS, {}, {"SOL": 5}),
    "BTC 5x short": (CROSS, {}, {"BTC": -5}),
    "BTC 3x on APE": (CROSS, {"APE": 1}, {"BTC": 3}),
    "ETH 2x on AAVE, ADA": (CROSS, {"AAVE": 0.5, "ADA": 0.5}, {"ETH": 2}),
    "small coins 2x": (CROSS, {}, {"ADA": 0.5, "AVAX": 0.5, "AAVE": 0.5, "WIF": 0.5}),
    "small coins 3x, BTC short": (CROSS, {}, {"ADA": 1, "AVAX": 1, "APE": 1, "BTC": -3}),
    # `open_accounts` gives each of these three more.
    "cross: legs, loan, orders": (CROSS, {"BTC": 1.5}, {"ETH": 1}),
    "isolated: added margin": (ISOLATED, {}, {"BTC": 1.5, "ETH": 1, "SOL": -1}),
    "portfolio: options": (PORTFOLIO, {"ETH": 0.3}, {"BTC": -0.7, "ETH": 0.5}),
}
SETTINGS = """
listen = "{listen}"
state_dir = "state"
bybit = {{ rest_url = "{rest_url}", ws_url = "{ws_url}" }}
risk = {{ horizons = ["1h"], finest_bar = "5m", draws = 16384, pairs = [] }}
alertmanager.urls = ["http://{alertmanager}"]
scenarios.crash = {{ horizon = "1h", shocks = {{ BTCUSDT = "-15%" }} }}
"""
# The four limits of docs/how-to/margin.md.
PORTFOLIO_SETTINGS = """
[portfolios."{name}"]
account = "{account}"
limits = [
  {{ measure = "margin_left", scenario = "crash", statistic = "p95", min_usd = 0 }},
  {{ measure = "margin_left", scenario = "worst_crash", min_usd = 0 }},
  {{ measure = "liquidation_chance", horizon = "1h", max_ratio = 0.01 }},
  {{ measure = "margin_rate", max_ratio = 0.5 }},
]
"""
# The daemon reads an account with portfolio margin or spot orders every 5 s. Here the crash passes
# five to ten times too fast, so this keeps those readings about as far apart in the market's time.
FASTER_READINGS = '\n[accounts.{account}]\nreconcile_every = "1s"\n'
# Each limit's measure and scenario, by its heading.
LIMITS = {
    "scenario": ("margin_left", "crash"),
    "worst crash": ("margin_left", "worst_crash"),
    "chance": ("liquidation_chance", None),
    "rate": ("margin_rate", None),
}
DOUBTS = ("risk_in_doubt", "positions_unsure")
# Parsing the whole of /metrics at every step would take too long.
READ = tuple(f"tailwatch_{name}" for name in ("margin_rate", "market_time", "compute_", *DOUBTS))


@dataclass
class Comparison:
    """Of one account's margin rate with the ledger's, at each step at which it has a position."""

    steps: int = 0
    absent: int = 0
    in_doubt: int = 0
    highest_rate: float = 0.0
    worst_gap: float = 0.0
    worst_at: float = 0.0

    def add(self, scrape, name, account):
        if not account.contracts:
            return
        true = account.margin.rate(account)
        shown = scrape.value("margin_rate_ratio", portfolio=name)
        self.steps += 1
        self.highest_rate = max(self.highest_rate, true)
        if shown is None:
            self.absent += 1
        elif any(scrape.value(doubt, portfolio=name) for doubt in DOUBTS):
            self.in_doubt += 1
        elif (gap := abs(shown / true - 1)) > self.worst_gap:
            self.worst_gap, self.worst_at = gap, account.now()

    @property
    def passes(self):
        return self.worst_gap <= MOST_GAP and self.absent + self.in_doubt < self.steps


def open_accounts(exchange):
    def price(coin):
        return exchange.account.price(f"{coin}USDT")

    def size(multiple, coin):
        return multiple * EQUITY / price(coin)

    def option(coin, moneyness, side):
        strike = float(f"{moneyness * price(coin):.3g}")
        return option_name(coin, expiries(exchange.now + 3 * WEEK)[0], strike, side)

    opened = {}
    for number, (name, (mode, coins, contracts)) in enumerate(ACCOUNTS.items()):
        account = opened[name] = exchange.open_account(f"a{number}")
        account.margin.mode = mode
        for coin, share in coins.items():
            account.fill("spot", f"{coin}USDT", size(share, coin))
        for coin, multiple in contracts.items():
            account.margin.leverages[f"{coin}USDT"] = 5 if mode == ISOLATED else 10
            account.fill("linear", f"{coin}USDT", size(multiple, coin))
    *_, cross, isolated, portfolio = opened.values()
    cross.fill("linear", "BTCUSDT", size(3, "BTC"), 1)
    cross.fill("linear", "BTCUSDT", size(-2, "BTC"), 2)
    orders = [
        OpenOrder("spot", "SOLUSDT", "Buy", size(1.2, "SOL"), price("SOL") / 2),
        OpenOrder("linear", "BTCUSDT", "Buy", size(1, "BTC"), price("BTC") / 2),
    ]
    cross.choose(AccountChoices(loans={"USDT": 1.5 * EQUITY}, orders=orders))
    isolated.choose(AccountChoices(added_margin={"BTCUSDT": 5_000}, auto_add_margin={"ETHUSDT"}))
    portfolio.fill("option", option("BTC", 0.93, "P"), size(-3, "BTC"))
    portfolio.fill("option", option("BTC", 1.1, "C"), size(-1, "BTC"))
    portfolio.fill("option", option("ETH", 0.85, "P"), size(1, "ETH"))
    return opened


def start_daemon(folder, exchange, opened, **addresses):
    text, keys = SETTINGS.format(**exchange.urls, **addresses), {}
    for name, account in opened.items():
        text += PORTFOLIO_SETTINGS.format(name=name, account=account.name)
        if account.margin.orders or account.margin.mode == PORTFOLIO:
            text += FASTER_READINGS.format(account=account.name)
        prefix = f"TAILWATCH_ACCOUNTS__{account.name.upper()}__API"
        keys |= {f"{prefix}_KEY": account.key, f"{prefix}_SECRET": account.secret}
    (folder / "desk.toml").write_text(text)
    return process(*TAILWATCH, "run", "--config", "desk.toml", cwd=folder, env=os.environ | keys)


async def settled(exchange, client):
    """The figures, once two refreshes in a row have reached the market's time, and agree.

    It never looks at the ledger, so it cannot wait for a wrong figure to come right.
    """
    before, refresh = None, None
    for _ in range(100):
        await asyncio.sleep(0.05)
        lines = (await client.get("/metrics"))[1].splitlines()
        scrape = Scrape("\n".join(line for line in lines if line.startswith(READ)))
        if refresh == (refresh := scrape.value("compute_duration_seconds")):
            continue
        if (rates := scrape.all("margin_rate_ratio")) == before:
            break
        has_caught_up = (scrape.value("market_time_seconds") or 0) >= exchange.now - 1e-3
        before = rates if has_caught_up else None
        await exchange.advance_to(exchange.now)  # the same prices again, which brings a refresh
    return scrape


async def play(exchange, client, opened, market, end):
    comparisons = {name: Comparison() for name in opened}
    while exchange.now < end:
        # In small steps while BTC moves fast, so that the alerts' times are exact.
        last = exchange.account.price("BTCUSDT")
        window = market["BTCUSDT"].between(int(exchange.now) - 300, int(exchange.now) + 600)
        is_fast = abs(window.values[:, LOW] / last - 1).max() > 0.01
        await exchange.advance_to(exchange.now + (5 if is_fast else 240))
        scrape = await settled(exchange, client)
        for name, account in opened.items():
            comparisons[name].add(scrape, name, account)
    return comparisons


def lead(fired, lost):
    if fired is None or (lost and fired > lost):
        return "-"
    return f"{(lost - fired) / 60:.1f} min" if lost else format_time(fired)[11:16]


def print_warnings(opened, fired, at_the_start):
    """Gives the number of accounts that were liquidated with no warning from the scenario."""
    print(f"{'':26} {'left at the start':>29} {'liquidated':>10}", end="")
    print(*(f"{name:>11}" for name in LIMITS))
    missed = 0
    for name, account in opened.items():
        lost = account.liquidations[0][0] if account.liquidations else None
        times = [fired.get((name, measure.MEASURES[m].alert, s)) for m, s in LIMITS.values()]
        left = [each.value for each in at_the_start.all("stress_margin_left_usd", portfolio=name)]
        left.append(min(x.value for x in at_the_start.all("crash_margin_left_usd", portfolio=name)))
        missed += bool(lost and lead(times[0], lost) == "-")
        when = format_time(lost)[11:19] if lost else "no"
        print(f"{name:26}", *(f"{each:9,.0f}" for each in left), f"{when:>10}", end="")
        print(*(f"{lead(time, lost):>11}" for time in times))
    print(f"Liquidated with no warning from the scenario: {missed}.")
    return missed


def print_comparisons(comparisons):
    print(f"{'':26} steps  absent  in doubt  highest rate  worst gap")
    for name, each in comparisons.items():
        print(
            f"{name:26} {each.steps:5} {each.absent:7} {each.in_doubt:9} {each.highest_rate:13.3f}"
            f" {each.worst_gap:10.2%} at {format_time(each.worst_at)[11:19]}",
            "" if each.passes else "FAILED",
        )


async def main(arguments, folder):
    market, start = read_prices(arguments.data), parse_time(arguments.start)
    exchange, client = Exchange(market, start, source="replay"), Client(f"127.0.0.1:{free_port()}")
    exchange.mark_bars = read_prices(arguments.marks) if arguments.marks else {}
    opened, fired = open_accounts(exchange), {}

    async def receive(request):
        for labels in (alert["labels"] for alert in await request.json()):
            key = labels.get("portfolio"), labels["alertname"], labels.get("scenario")
            fired.setdefault(key, exchange.now)
        return web.Response()

    async def all_are_known():
        scrape = await client.scrape()
        crashed = {each.labels["portfolio"] for each in scrape.all("crash_margin_left_usd")}
        assert not scrape.all("crash_loss_usd", crash=format_time(start)[:10])
        is_stressed = len(scrape.all("stress_margin_left_usd")) == 2 * len(ACCOUNTS)
        return is_stressed and len(crashed) == len(ACCOUNTS) and scrape

    app = web.Application()
    app.add_routes([web.post("/api/v2/alerts", receive)])
    async with serving(app, "127.0.0.1", 0) as address, exchange.serving():
        with start_daemon(folder, exchange, opened, listen=client.address, alertmanager=address):
            async with running(exchange.play()):
                at_the_start = await until(all_are_known, 600)
            end = start + arguments.hours * HOUR
            comparisons = await play(exchange, client, opened, market, end)
    missed = print_warnings(opened, fired, at_the_start)
    print_comparisons(comparisons)
    return not missed and all(each.passes for each in comparisons.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--marks", type=Path)
    parser.add_argument("--start", default="2025-10-10T12:00Z")
    parser.add_argument("--hours", type=float, default=11)
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not asyncio.run(main(parser.parse_args(), Path(scratch))))
