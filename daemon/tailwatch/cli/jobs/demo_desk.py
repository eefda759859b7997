"""The demo: books to hold in a market, and the daemon and the exchange side by side."""

import asyncio
import logging
import tempfile
from typing import Any

from rich.console import Console
from rich.live import Live

from tailwatch.cli.simulated_market import SimulatedMarket
from tailwatch.cli.views.summary import one_line, summary
from tailwatch.files.settings import validate_settings
from tailwatch.report.readiness import why_not_ready
from tailwatch.service.daemon import Service
from tailwatch.settings import Settings
from tailwatch.simulator.exchange import Exchange
from tailwatch.simulator.options import expiries, option_name
from tailwatch_engine.core.times import (
    DAY,
    HOUR,
    MINUTE,
    WEEK,
    distance_from_an_hour,
    format_duration,
    format_time,
)
from tailwatch_engine.model.fitting import MIN_HORIZONS

log = logging.getLogger(__name__)

MOST_SYMBOLS = 3

_BOOKS = {"main": (500_000, 300_000, 200_000), "hedged": (-500_000, 250_000, 150_000)}
_EQUITY = 300_000
# A short put with its delta hedged: calm until the crash, when its gamma shows.
_PUTS, _STRIKE, _HEDGE = 2_000_000, 0.93, 0.16
_FIRM_LIMITS = [
    {"measure": "leverage", "max_ratio": 4, "note": "Gross exposure over all the books' equity"},
    {"measure": "exposure", "max_usd": 1_000_000},
]
_REDRAW, _LINE_EVERY = 0.5, 5.0


def _books(prices: dict[str, float], start: int) -> dict[str, list[dict[str, object]]]:
    def holding(symbol: str, dollars: float, price: float) -> dict[str, object]:
        return {"symbol": symbol, "size": float(f"{dollars / price:.3g}")}

    books = {
        name: [
            holding(s, usd, price) for (s, price), usd in zip(prices.items(), book, strict=False)
        ]
        for name, book in _BOOKS.items()
    }
    leader, price = next(iter(prices.items()))
    if leader.endswith("USDT"):
        strike, expiry = float(f"{_STRIKE * price:.2g}"), expiries(start + WEEK)[0]
        put = option_name(leader.removesuffix("USDT"), expiry, strike, "P")
        books["short_put"] = [holding(put, -_PUTS, price), holding(leader, -_HEDGE * _PUTS, price)]
    return books


def _settings(
    simulated: SimulatedMarket, urls: dict[str, str], listen: str, model: str, state: str
) -> Settings:
    leader = next(iter(simulated.market))
    bar = simulated.market[leader].seconds
    age = simulated.start - max(int(bars.starts[0]) for bars in simulated.market.values())
    horizons = [
        h for h in (5 * MINUTE, HOUR, DAY) if h % bar == 0 and age > (MIN_HORIZONS + 1) * h
    ] or [bar]
    horizon = format_duration(min(horizons, key=distance_from_an_hour))
    prices = {
        s: float(bars.between(0, simulated.start).close[-1]) for s, bars in simulated.market.items()
    }
    limits = [
        {"measure": "cvar", "horizon": horizon, "confidence": 0.99, "max_usd": 40_000},
        {"measure": "stress", "scenario": "btc_crash", "max_equity_share": 0.8},
        {"measure": "margin_rate", "max_ratio": 0.5},
    ]
    books = _books(prices, simulated.start)
    values: dict[str, Any] = {
        "listen": listen,
        "state_dir": state,
        "bybit": urls | {"requests_per_second": 100},
        "risk": {
            "horizons": list(map(format_duration, horizons)),
            "finest_bar": format_duration(bar),
            "model": model,
        },
        "portfolios": {
            name: {"positions": positions, "equity_usd": _EQUITY, "limits": limits}
            for name, positions in books.items()
        }
        | {"firm": {"members": list(books), "limits": _FIRM_LIMITS}},
        "hedging": {"instruments": [leader], "hold": "3s"},
        "scenarios": {
            "btc_crash": {"horizon": horizon, "shocks": {leader: "-15%"}},
            "btc_tail": {"horizon": horizon, "shocks": {leader: "<=q1%"}},
            "panic": {
                "horizon": horizon,
                "shocks": {leader: "<=-5%"},
                "volatility": 3,
                "correlation": 0.5,
            },
        },
    }
    return validate_settings(values, "demo", environment=False)


async def run_demo(
    simulated: SimulatedMarket, listen: str, speed: float, model: str, console: Console
) -> None:
    with tempfile.TemporaryDirectory(prefix="tailwatch-demo-") as state:
        await _play(simulated, listen, speed, model, console, state)


async def _play(
    simulated: SimulatedMarket, listen: str, speed: float, model: str, console: Console, state: str
) -> None:
    async with (
        Exchange(simulated.market, simulated.start, source=simulated.source).serving() as exchange,
        asyncio.TaskGroup() as tasks,
    ):
        service = Service(
            _settings(simulated, exchange.urls, listen, model, state), simulated.source
        )
        log.info("%s; starting at %s", simulated.label, format_time(simulated.start))
        tasks.create_task(service.run())
        tasks.create_task(_show(simulated, service, console))
        playing = tasks.create_task(exchange.play())
        # The market plays at real speed until the daemon is ready, so that nothing is missed.
        while why_not_ready(service.latest.current()):  # noqa: ASYNC110
            await asyncio.sleep(0.1)
        exchange.speed = speed
        log.info("ready at http://%s/ and playing at %g times real speed", service.address, speed)
        await playing
        log.warning("the prices have ended, so the figures will go stale; Ctrl-C stops the demo")


async def _show(simulated: SimulatedMarket, service: Service, console: Console) -> None:
    if not console.is_terminal:
        while True:
            await asyncio.sleep(_LINE_EVERY)
            print(one_line(service.latest.current()), flush=True)
    with Live(console=console, auto_refresh=False) as live:
        while True:
            live.update(
                summary(service.latest.current(), simulated.label, service.address), refresh=True
            )
            await asyncio.sleep(_REDRAW)
