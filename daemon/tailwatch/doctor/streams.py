"""Whether each stream connects, grants the daemon's topics, and sends what it should."""

import asyncio
from collections.abc import Mapping, Sequence

from tailwatch.books.account import PRIVATE_TOPICS
from tailwatch.bybit.account import Account
from tailwatch.bybit.stream import Stream, topics_for
from tailwatch.core.contracts import CATEGORIES, Contract
from tailwatch.core.market_data import OptionTicker, Ticker, Update
from tailwatch.core.wording import counted, some_of
from tailwatch.doctor.findings import REPORT_IT, Fault, Section
from tailwatch.doctor.listener import Listener
from tailwatch.doctor.probe import Probe
from tailwatch.market.connections import Connections

_SAME_NETWORK = "Check that bybit.rest_url and bybit.ws_url are of the same network."
_MOST_PRICE_GAP = 0.05  # between REST and the stream, a few seconds apart

Heard = Mapping[str, Sequence[Listener]]  # by category, each connection that the daemon would open


async def listen_to_markets(probe: Probe, keys: Sequence[str], bar_sizes: list[int]) -> Heard:
    heard = {
        category: _listeners(probe, category, symbols, bar_sizes)
        for category in CATEGORIES
        if (symbols := [c.symbol for c in map(Contract.of, keys) if c.category == category])
    }
    await asyncio.gather(*(one.listen("bybit.ws_url") for each in heard.values() for one in each))
    return heard


def option_tickers(heard: Heard) -> dict[str, OptionTicker]:
    """The first of each option."""
    return {
        Contract(symbol, "option").key: frames[0]
        for listener in heard.get("option", ())
        for symbol, frames in listener.tickers.items()
        if frames and isinstance(frames[0], OptionTicker)
    }


def _listeners(
    probe: Probe, category: str, symbols: list[str], bar_sizes: list[int]
) -> list[Listener]:
    path = f"/v5/public/{category}"
    url = probe.settings.bybit.ws_url.rstrip("/") + path
    connections = Connections(lambda: Stream(url, [], _ignore, probe.patience.stream))
    connections.want({s: topics_for(Contract(s, category).key, bar_sizes) for s in symbols})
    return [
        Listener(probe, stream, path, [s for s in symbols if connections.of[s] is stream])
        for stream in dict.fromkeys(connections.of.values())
    ]


def _ignore(_: Update) -> None:
    """The listener reads the frames itself."""


def check_market_stream(
    probe: Probe,
    category: str,
    heard: Sequence[Listener],
    closes: Mapping[str, float],
    section: Section,
) -> None:
    """`closes` are REST's latest prices, by instrument."""
    name, before = f"{category} stream", len(section.findings)
    for listener in heard:
        if fault := _connection_fault(probe, listener) or _time_fault(probe, listener):
            section.fault(name, fault)
        else:
            _check_tickers(category, listener, closes, section)
    if len(section.findings) == before:
        symbols = sum(len(listener.symbols) for listener in heard)
        section.ok(name, f"it answers pings, and sends prices of {counted(symbols, 'symbol')}")


async def check_private_stream(probe: Probe, name: str, account: Account, section: Section) -> None:
    url = probe.settings.bybit.private_stream
    stream = Stream(url, PRIVATE_TOPICS, _ignore, probe.patience.stream, account)
    listener = Listener(probe, stream, "/v5/private", [], name)
    await listener.listen("bybit.ws_url (or private_ws_url)")
    if fault := _connection_fault(probe, listener):
        section.fault("private stream", fault)
    else:
        section.ok("private stream", "the login and the subscriptions are accepted")


def _connection_fault(probe: Probe, listener: Listener) -> Fault | None:
    quote = probe.redactor.quote
    if listener.fault:
        return listener.fault
    if listener.unreadable:
        return Fault(quote(listener.unreadable), REPORT_IT)
    if refused := sorted(listener.stream.refused):
        return Fault(
            f"Bybit refused {some_of(refused)}: {quote(listener.stream.refused[refused[0]])}",
            f"{_SAME_NETWORK} {REPORT_IT}",
        )
    if not listener.ponged:
        return Fault("no answer to a ping", "Check that no proxy on the way holds back frames.")
    return None


def _time_fault(probe: Probe, listener: Listener) -> Fault | None:
    behind = probe.now - listener.latest / 1000
    if not listener.frames:
        return Fault("it grants the subscriptions, and then sends nothing", _SAME_NETWORK)
    if listener.latest and behind > probe.settings.bybit.stale_after:
        return Fault(
            f"its frames are {behind:,.0f} s behind REST's clock, so every price would be stale",
            f"{_SAME_NETWORK} Then check this machine's connection.",
        )
    return None


def _check_tickers(
    category: str, listener: Listener, closes: Mapping[str, float], section: Section
) -> None:
    name = f"{category} stream"
    if listener.silent:
        section.warn(
            name,
            f"no ticker came for {some_of(listener.silent)}",
            "If that market is only quiet, raise bybit.stale_after.",
        )
    unmarked, apart = [], []
    for symbol, frames in listener.tickers.items():
        tickers = [each for each in frames if isinstance(each, Ticker)]
        if tickers and category != "spot" and not any(each.mark for each in tickers):
            unmarked.append(symbol)
        last = next((t.last for t in tickers if t.last), None)
        close = closes.get(Contract(symbol, category).key)
        if last and close and abs(last / close - 1) > _MOST_PRICE_GAP:
            apart.append(f"{symbol} ({last:,.6g} against {close:,.6g})")
    if unmarked:
        section.warn(name, f"the tickers of {some_of(unmarked)} have no mark price", REPORT_IT)
    if apart:
        section.fail(name, f"its prices are far from REST's: {some_of(apart)}", _SAME_NETWORK)
