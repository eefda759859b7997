"""A market for the simulated exchange to play, and the moment at which it begins."""

import logging
import shlex
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

from tailwatch.bybit.wire import INTERVALS
from tailwatch.cli.inputs import Source
from tailwatch.simulator import synthetic
from tailwatch.simulator.exchange import Exchange
from tailwatch.simulator.listing import base_coin
from tailwatch_engine.core.errors import InputError, error_context
from tailwatch_engine.core.times import DAY, MINUTE, format_duration, format_time, parse_time
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.model.fitting import MIN_HORIZONS

log = logging.getLogger(__name__)

_MAJORS = ("BTCUSDT", "ETHUSDT", "SOLUSDT")
_HISTORY = 21 * DAY
_LEAD_IN_BARS = 60


@dataclass(frozen=True)
class SimulatedMarket:
    market: dict[str, Bars]
    start: int
    source: str
    label: str

    @classmethod
    def choose(cls, source: Source | None, start: str | None, most: int | None = None) -> Self:
        """Up to `most` symbols of the files, or without them the synthetic market."""
        if source:
            return cls._of_files(source, start, most)
        if start:
            raise InputError("--start: it needs --data")
        label = "SYNTHETIC MARKET: these prices are invented"
        return cls(synthetic.synthetic_market(), synthetic.START, "synthetic", label)

    @classmethod
    def _of_files(cls, source: Source, start: str | None, most: int | None) -> Self:
        data, every = source.path, source.read()
        chosen = sorted(every, key=lambda symbol: symbol not in _MAJORS)[:most]
        market = {symbol: every[symbol] for symbol in chosen}
        leader = market[chosen[0]]
        if leader.seconds not in INTERVALS:
            raise InputError(f"{data}: Bybit has no bars of {format_duration(leader.seconds)}")
        first = max(int(bars.starts[0]) for bars in market.values())
        last = min(bars.end for bars in market.values())
        earliest = first + (MIN_HORIZONS + 10) * max(leader.seconds, 5 * MINUTE)
        if earliest >= last:
            raise InputError(
                f"{data}: too little history: it needs prices until {format_time(earliest)}"
            )
        if start:
            with error_context("--start"):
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

    def with_contracts(self, symbols: Iterable[str]) -> Self:
        """Each is listed at the price of its coin's USDT perpetual."""
        market = dict(self.market)
        for symbol in symbols:
            if (perpetual := f"{base_coin(symbol)}USDT") not in market:
                raise InputError(f"--contract: {symbol} needs the prices of {perpetual}")
            market.setdefault(symbol, market[perpetual])
        return replace(self, market=market)

    async def serve(self, port: int, speed: float) -> None:
        """Play it, and print the shell commands that point other commands at it."""
        # Use a temporary state folder. A real one would be set aside as another exchange's.
        with tempfile.TemporaryDirectory(prefix="tailwatch-simulated-") as state:
            exchange = Exchange(self.market, self.start, speed, self.source)
            async with exchange.serving(port):
                log.info("%s; starting at %s", self.label, format_time(self.start))
                print_exports(exchange.urls, state)
                await exchange.play()
                log.info("the prices have ended")


def print_exports(urls: Mapping[str, str], state: str) -> None:
    """`urls` are by their names in the settings' `bybit` table."""
    log.info("to use it, paste these into another shell")
    settings = {f"bybit__{name}": url for name, url in urls.items()}
    for name, value in (settings | {"state_dir": state}).items():
        print(f"export TAILWATCH_{name.upper()}={shlex.quote(value)}", flush=True)


def _before_the_worst_fall(bars: Bars, earliest: int, last: int) -> int:
    """A little before the worst run of 360 bars after `earliest`."""
    late = bars.between(earliest, last)
    span = min(6 * _LEAD_IN_BARS, len(late) - 1)
    if span < 1:
        return earliest
    worst = int((late.close[span:] / late.close[:-span]).argmin())
    return int(late.starts[max(worst - _LEAD_IN_BARS, 0)])
