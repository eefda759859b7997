"""The demo: a market, a book to hold in it, and the daemon and the exchange side by side."""

import asyncio
import logging
import tempfile
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from rich.console import Console
from rich.live import Live

from tailwatch.bybit.wire import INTERVALS
from tailwatch.cli.inputs import Source
from tailwatch.cli.summary import one_line, summary
from tailwatch.service import Service
from tailwatch.settings import Settings
from tailwatch.settings_file import validate_settings
from tailwatch.simulator import synthetic
from tailwatch.simulator.exchange import Exchange
from tailwatch_engine.bars import Bars
from tailwatch_engine.errors import InputError, blaming
from tailwatch_engine.schedule import MIN_HORIZONS
from tailwatch_engine.times import DAY, HOUR, MINUTE, format_duration, format_time, parse_time

log = logging.getLogger(__name__)

_MAJORS = ("BTCUSDT", "ETHUSDT", "SOLUSDT")
_BOOKS = {"main": (500_000, 300_000, 200_000), "hedged": (-500_000, 250_000, 150_000)}
_EQUITY, _MAINTENANCE_MARGIN = 300_000, 10_000
_HISTORY = 21 * DAY
_LEAD_IN_BARS = 60
_REDRAW, _LINE_EVERY = 0.5, 5.0


@dataclass(frozen=True)
class Stage:
    market: dict[str, Bars]
    start: int
    source: str
    label: str

    @classmethod
    def synthetic(cls, start: str | None) -> Self:
        if start:
            raise InputError("--start: it needs --data")
        label = "SYNTHETIC MARKET: these prices are invented"
        return cls(synthetic.synthetic_market(), synthetic.START, "synthetic", label)

    @classmethod
    def of_files(cls, source: Source, start: str | None) -> Self:
        data, every = source.path, source.read()
        chosen = sorted(every, key=lambda symbol: symbol not in _MAJORS)[: len(_MAJORS)]
        market = {symbol: every[symbol] for symbol in chosen}
        leader = market[chosen[0]]
        if leader.seconds not in INTERVALS:
            raise InputError(f"{data}: Bybit has no bars of {format_duration(leader.seconds)}")
        first = max(int(bars.starts[0]) for bars in market.values())
        last = min(bars.end for bars in market.values())
        earliest = first + (MIN_HORIZONS + 10) * max(leader.seconds, 5 * MINUTE)
        if earliest >= last:
            raise InputError(
                f"{data}: too little history: the demo needs prices until {format_time(earliest)}"
            )
        if start:
            with blaming("--start"):
                time = parse_time(start)
            if not earliest <= time < last:
                raise InputError(
                    f"--start: it must be from {format_time(earliest)} to {format_time(last)}"
                )
        else:
            time = _before_the_worst_fall(
                leader, max(earliest, first + min(_HISTORY, (last - first) * 2 // 3)), last
            )
        return cls(market, time, "replay", f"REPLAY of {data.resolve().name}")

    def settings(self, urls: dict[str, str], listen: str, model: str, state: str) -> Settings:
        leader = next(iter(self.market))
        bar = self.market[leader].seconds
        age = self.start - max(int(bars.starts[0]) for bars in self.market.values())
        horizons = [
            h for h in (5 * MINUTE, HOUR, DAY) if h % bar == 0 and age > (MIN_HORIZONS + 1) * h
        ] or [bar]
        horizon = format_duration(min(horizons, key=lambda seconds: abs(np.log(seconds / HOUR))))
        prices = {
            s: float(bars.between(0, self.start).close[-1]) for s, bars in self.market.items()
        }
        limits = [
            {"measure": "cvar", "horizon": horizon, "confidence": 0.99, "max_usd": 40_000},
            {"measure": "stress", "scenario": "btc_crash", "max_equity_share": 0.8},
        ]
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
                name: {
                    "positions": [
                        {"symbol": symbol, "size": float(f"{dollars / price:.3g}")}
                        for (symbol, price), dollars in zip(prices.items(), book, strict=False)
                    ],
                    "equity_usd": _EQUITY,
                    "maintenance_margin_usd": _MAINTENANCE_MARGIN,
                    "limits": limits,
                }
                for name, book in _BOOKS.items()
            },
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

    async def perform(self, listen: str, speed: float, model: str, console: Console) -> None:
        with tempfile.TemporaryDirectory(prefix="tailwatch-demo-") as state:
            await self._perform(listen, speed, model, console, state)

    async def _perform(
        self, listen: str, speed: float, model: str, console: Console, state: str
    ) -> None:
        async with (
            Exchange(self.market, self.start).serving() as exchange,
            asyncio.TaskGroup() as tasks,
        ):
            service = Service(self.settings(exchange.urls, listen, model, state), self.source)
            log.info("%s; starting at %s", self.label, format_time(self.start))
            tasks.create_task(service.run())
            tasks.create_task(self._show(service, console))
            playing = tasks.create_task(exchange.play())
            # The market walks until the daemon is ready, so that nothing is missed.
            while service.board.report.why_not_ready():  # noqa: ASYNC110
                await asyncio.sleep(0.1)
            exchange.speed = speed
            log.info(
                "ready at http://%s/ and playing at %g times real speed", service.address, speed
            )
            await playing
            log.warning(
                "the prices have ended, so the figures will go stale; Ctrl-C stops the demo"
            )

    async def _show(self, service: Service, console: Console) -> None:
        if not console.is_terminal:
            while True:
                await asyncio.sleep(_LINE_EVERY)
                print(one_line(service.board.report), flush=True)
        with Live(console=console, auto_refresh=False) as live:
            while True:
                live.update(
                    summary(service.board.report, self.label, service.address), refresh=True
                )
                await asyncio.sleep(_REDRAW)


def _before_the_worst_fall(bars: Bars, earliest: int, last: int) -> int:
    """A little before the worst run of 360 bars after `earliest`."""
    late = bars.between(earliest, last)
    span = min(6 * _LEAD_IN_BARS, len(late) - 1)
    if span < 1:
        return earliest
    worst = int((late.close[span:] / late.close[:-span]).argmin())
    return int(late.starts[max(worst - _LEAD_IN_BARS, 0)])
