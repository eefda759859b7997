"""The daemon's figures through a real crash, and stress when BTC falls first.

    python -m benchmarks.bad_hour evening DATA [--horizons 1h,4h] [--start TIME] [--chart OUT.png]
    python -m benchmarks.bad_hour response DATA [--horizons 5m,1h] [--start TIME]

`evening` plays five hours to `tailwatch run`, with a long book of $1,000,000 on $250,000 of equity.
It fails if a longer horizon's VaR or chance of liquidation is ever the smaller.

`response` gives what "BTC −15%" costs a book of ETH, over what it cost before: after BTC alone has
fallen at `--start`, and in the twenty later bars in which BTC most outran ETH.
"""

import argparse
import asyncio
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure

from tailwatch.files.calendar import load_calendar
from tailwatch.files.prices import read_prices
from tailwatch_engine import MonitorConfig, Portfolio, Replay, Scenario, Shock
from tailwatch_engine.core.times import (
    HOUR,
    MINUTE,
    format_duration,
    format_time,
    parse_duration,
    parse_time,
)
from tailwatch_engine.data.bars import LOW
from tailwatch_engine.data.price_filter import Quote
from tests.support.exchange import Exchange
from tests.support.live import TAILWATCH, Client, free_port, process, running, until

BOOK = {"BTCUSDT": 500_000, "ETHUSDT": 300_000, "SOLUSDT": 200_000}
SETTINGS = """
listen = "{listen}"
bybit = {{ rest_url = "{rest_url}", ws_url = "{ws_url}" }}
risk = {{ horizons = {horizons}, finest_bar = "{bar}", pairs = [] }}
scenarios.crash = {{ horizon = "1h", shocks = {{ BTCUSDT = "-15%" }} }}
portfolios.long = {{ equity_usd = 250000, positions = [{positions}] }}
"""


async def figures_now(exchange, client, horizons):
    """VaR and the chance of liquidation on each horizon, and the scenario's loss."""

    async def scraped(is_fresh):
        await exchange.advance_to(exchange.now)  # the same prices again, which brings a refresh
        scrape = await client.scrape()
        has_all = len(scrape.all("liquidation_chance_ratio")) == len(horizons)
        return has_all and is_fresh(scrape) and scrape

    prompt = await until(
        lambda: scraped(lambda s: s.value("market_time_seconds") >= exchange.now - 1e-3)
    )
    since = prompt.value("risk_updated_timestamp_seconds", horizon=horizons[0])
    scrape = await until(
        lambda: scraped(lambda s: s.value("stress_updated_timestamp_seconds") >= since)
    )
    return [
        *(scrape.value("var_usd", horizon=h, confidence="0.99") for h in horizons),
        *(scrape.value("liquidation_chance_ratio", horizon=h) for h in horizons),
        scrape.value("stress_loss_usd", scenario="crash", statistic="median"),
    ]


async def play(market, sizes, start, horizons, folder):
    exchange, client = Exchange(market, start, source="replay"), Client(f"127.0.0.1:{free_port()}")
    rows = []
    async with exchange.serving():
        text = SETTINGS.format(
            **exchange.urls,
            listen=client.address,
            horizons=horizons,
            bar=format_duration(market["BTCUSDT"].seconds),
            positions=", ".join(f'{{ symbol = "{s}", size = {n} }}' for s, n in sizes.items()),
        )
        (folder / "desk.toml").write_text(text)
        with process(*TAILWATCH, "run", "--config", "desk.toml", cwd=folder):
            async with running(exchange.play()):
                await until(client.ready, 600)
            while exchange.now < start + 5 * HOUR:
                for _ in range(10):  # a jump needs several trades to confirm it
                    await exchange.advance_to(exchange.now + 6)
                rows.append([exchange.now, *await figures_now(exchange, client, horizons)])
    return np.array(rows)


def real_losses(market, sizes, times):
    """From each close in that span: the loss an hour later, and with all at their lows by then."""
    parts = [market[s].between(int(times[0]), int(times[-1]) + HOUR) for s in sizes]
    amounts, bars = np.array([*sizes.values()]), HOUR // parts[0].seconds
    closes = amounts @ [each.close for each in parts]
    lows = amounts @ [each.values[:, LOW] for each in parts]
    lowest = np.lib.stride_tricks.sliding_window_view(lows[1:], bars).min(axis=1)
    ends = parts[0].starts[:-bars] + parts[0].seconds
    return ends, closes[:-bars] - closes[bars:], closes[:-bars] - lowest


def chart(rows, horizons, real):
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    panel, (ends, losses, worst) = figure.subplots(), real
    times, ends = ([datetime.fromtimestamp(t, UTC) for t in each] for each in (rows[:, 0], ends))
    panel.fill_between(
        ends, worst / 1e3, color="#d9dde3", label="Real loss in the next hour, at its worst"
    )
    panel.plot(ends, losses / 1e3, color="#444", linewidth=1, label="Real loss an hour later")
    panel.plot(times, rows[:, -1] / 1e3, color="#b35c00", label="Scenario: BTC −15% in an hour")
    for column, (horizon, style) in enumerate(zip(horizons, ("-", "--", ":"), strict=False), 1):
        panel.plot(
            times, rows[:, column] / 1e3, style, color="#2563c9", label=f"{horizon} VaR at 99%"
        )
    panel.xaxis.set_major_formatter(dates.DateFormatter("%H:%M", tz=UTC))
    panel.axhline(0, color="#999", linewidth=0.5)
    title = f"$1,000,000 of BTC, ETH and SOL on {times[0]:%Y-%m-%d}"
    panel.set(title=title, xlabel="UTC", ylabel="Loss, in thousands of dollars")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def evening(arguments, horizons):
    market, start = read_prices(arguments.data, list(BOOK)), parse_time(arguments.start)
    sizes = {s: float(usd / market[s].between(0, start).close[-1]) for s, usd in BOOK.items()}
    with tempfile.TemporaryDirectory() as scratch:
        rows = asyncio.run(play(market, sizes, start, horizons, Path(scratch)))
    var, chances = np.split(rows[:, 1:-1], 2, axis=1)
    print(
        f"{'':5}",
        *(f"{h + ' ' + what:>11}" for what in ("VaR", "chance") for h in horizons),
        "   scenario",
    )
    for row, each, odds in list(zip(rows, var, chances, strict=True))[::10]:
        cells = [*(f"{x:11,.0f}" for x in each), *(f"{x:11.2%}" for x in odds), f"{row[-1]:11,.0f}"]
        print(format_time(row[0])[11:16], *cells)
    least = (var[:, 1:] / var[:, :-1]).min()
    print(
        f"In {len(rows)} readings a longer horizon's VaR was at least {least:.2f} of a shorter's."
    )
    print(f"The scenario lost {rows[:, -1].min():,.0f} to {rows[:, -1].max():,.0f}.")
    if arguments.chart:
        chart(rows, horizons, real_losses(market, sizes, rows[:, 0])).savefig(
            arguments.chart, dpi=90
        )
    return least >= 1 and (np.diff(chances) >= 0).all()


def response(arguments, horizons):
    market, start = read_prices(arguments.data, ["BTCUSDT", "ETHUSDT"]), parse_time(arguments.start)
    seconds, bar = tuple(map(parse_duration, horizons)), market["BTCUSDT"].seconds
    config = MonitorConfig(
        symbols=tuple(market),
        portfolios=(Portfolio.of_weights({"ETHUSDT": 1}, "eth"),),
        horizons=seconds,
        scenarios=tuple(Scenario(str(h), h, (Shock("BTCUSDT", -0.15),)) for h in seconds),
        finest_bar=bar,
        calendar=load_calendar(None),
    )
    replay = Replay(config, market)

    def losses(quotes):
        snapshot = replay.monitor.snapshot(quotes, explore=False)
        return np.array([h.scenarios[0].losses["eth"].median for h in snapshot.horizons])

    def show(name, ratios):
        print(f"{name:38}", *(f"{ratio:6.2f}" for ratio in ratios))

    replay.advance_to(start)
    print(f"{'':38}", *(f"{horizon:>6}" for horizon in horizons))
    calm, price = losses({}), replay.monitor.market(seconds[0]).prices["BTCUSDT"]
    for fall in (0.01, 0.05):
        quotes = {"BTCUSDT": Quote(start + 20, price * (1 - fall))}
        show(f"After BTC alone falls {fall:.0%}", losses(quotes) / calm)
    btc, eth = (each.between(start, 2**62) for each in market.values())
    lead = np.abs(np.diff(np.log(btc.close))) - np.abs(np.diff(np.log(eth.close)))
    times, found = (btc.starts[1:][lead.argsort()[-20:]] + bar).tolist(), {}
    before = max(30 * MINUTE, 2 * bar)
    for time in sorted({*times, *(time - before for time in times)}):
        replay.advance_to(time)
        found[time] = losses(replay.forming(time))
    show(
        "The least, where BTC most outran ETH",
        np.min([found[t] / found[t - before] for t in times], 0),
    )
    return True


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=("evening", "response"))
    parser.add_argument("data", type=Path)
    parser.add_argument("--horizons", default="1h,4h")
    parser.add_argument("--start", default="2025-10-10T19:00Z")
    parser.add_argument("--chart", type=Path)
    asked = parser.parse_args()
    sys.exit(not globals()[asked.part](asked, asked.horizons.split(",")))
