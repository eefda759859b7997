"""A dozen leveraged accounts go through a real crash, with the daemon and the simulated exchange.

    python -m benchmarks.liquidation_drill DATA [--marks DIR] [--start TIME] [--hours 11]

DATA needs 5m or finer bars of BTC, ETH, SOL, ADA, AVAX, AAVE, APE and WIF. Marks are the trades',
held within the range of the mark-price bars in `--marks`, where there are any. Each account opens
at the start with $100,000. The times are those at which Alertmanager would have had each alert.
"""

import argparse
import asyncio
import sys
from pathlib import Path

from aiohttp import web

from tailwatch.alerting.alerts import MARGIN_ALERTS
from tailwatch.core.serving import serving
from tailwatch.files.prices import read_prices
from tailwatch_engine.core.times import HOUR, format_time, parse_time
from tailwatch_engine.data.bars import LOW
from tests.support.live import desk, until

EQUITY = 100_000
CROSS, ISOLATED = "REGULAR_MARGIN", "ISOLATED_MARGIN"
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
}
# The crash of docs/how-to/margin.md, and its three limits.
SCENARIO = {"horizon": "1h", "shocks": {"BTCUSDT": "-15%"}}
LIMITS = [
    {"measure": "margin_left", "scenario": "crash", "statistic": "p95", "min_usd": 0},
    {"measure": "liquidation_chance", "horizon": "1h", "max_ratio": 0.01},
    {"measure": "margin_rate", "max_ratio": 0.5},
]


def open_accounts(exchange, opened):
    for number, (name, (mode, coins, contracts)) in enumerate(ACCOUNTS.items()):
        account = opened[name] = exchange.open_account(f"a{number}")
        account.margin.mode = mode
        for coin, share in coins.items():
            account.fill("spot", f"{coin}USDT", share * EQUITY / account.price(f"{coin}USDT"))
        for coin, multiple in contracts.items():
            account.margin.leverages[f"{coin}USDT"] = abs(multiple) if mode == ISOLATED else 10
            account.fill("linear", f"{coin}USDT", multiple * EQUITY / account.price(f"{coin}USDT"))


def lead(fired, lost):
    if fired is None or (lost and fired > lost):
        return "-"
    return f"{(lost - fired) / 60:.1f} min" if lost else format_time(fired)[11:16]


async def main(arguments):
    market, start = read_prices(arguments.data), parse_time(arguments.start)
    marks = read_prices(arguments.marks) if arguments.marks else {}
    opened, fired, exchanges = {}, {}, []

    def prepare(exchange):
        exchanges.append(exchange)
        exchange.mark_bars = marks
        open_accounts(exchange, opened)

    async def receive(request):
        for labels in (alert["labels"] for alert in await request.json()):
            fired.setdefault((labels.get("portfolio"), labels["alertname"]), exchanges[0].now)
        return web.Response()

    app = web.Application()
    app.add_routes([web.post("/api/v2/alerts", receive)])
    async with (
        serving(app, "127.0.0.1", 0) as address,
        desk(
            market,
            start,
            prepare,
            accounts={
                f"a{n}": {"api_key": f"a{n}-key", "api_secret": f"a{n}-secret"}
                for n in range(len(ACCOUNTS))
            },
            portfolios={n: {"account": f"a{i}", "limits": LIMITS} for i, n in enumerate(ACCOUNTS)},
            scenarios={"crash": SCENARIO},
            risk={"horizons": ["1h"], "finest_bar": "5m", "draws": 16_384},
            alertmanager={"urls": [f"http://{address}"]},
        ) as client,
    ):
        exchange = client.exchange

        async def all_are_known():
            return len((await client.scrape()).all("stress_margin_left_usd")) == 2 * len(ACCOUNTS)

        await until(all_are_known)
        before = await client.scrape()
        exchange.speed = 0
        while exchange.now < start + arguments.hours * HOUR:
            # Slowly while BTC moves fast, so that the daemon's delay is small in the market's time.
            last = exchange.account.price("BTCUSDT")
            window = market["BTCUSDT"].between(int(exchange.now) - 300, int(exchange.now) + 600)
            is_fast = abs(window.values[:, LOW] / last - 1).max() > 0.01
            await exchange.advance_to(exchange.now + (5 if is_fast else 60))
            await asyncio.sleep(0.2)
        gap = max(abs(each.value) for each in (await client.scrape()).all("margin_gap_usd"))
    print(f"{'':26} {'left at the start':>19} {'liquidated':>10}", end="")
    print(*(f"{name:>11}" for name in ("margin left", "chance", "rate")))
    missed = 0
    for name, account in opened.items():
        lost = account.liquidations[0][0] if account.liquidations else None
        times = [fired.get((name, MARGIN_ALERTS[limit["measure"]])) for limit in LIMITS]
        left = [each.value for each in before.all("stress_margin_left_usd", portfolio=name)]
        missed += bool(lost and lead(times[0], lost) == "-")
        when = format_time(lost)[11:19] if lost else "no"
        print(f"{name:26} {left[0]:9,.0f} {left[1]:9,.0f} {when:>10}", end="")
        print(*(f"{lead(time, lost):>11}" for time in times))
    print(f"Liquidated with no warning from the scenario: {missed}. Last gap: ${gap:,.2f}.")
    return missed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--marks", type=Path)
    parser.add_argument("--start", default="2025-10-10T12:00Z")
    parser.add_argument("--hours", type=float, default=11)
    sys.exit(bool(asyncio.run(main(parser.parse_args()))))
