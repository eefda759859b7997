import contextlib
import itertools
import time

import pytest

from tailwatch.bybit.stream import Stream, StreamTimeouts, topics_for
from tailwatch.core import backoff
from tailwatch.core.market_data import Candles, Ticker, Trades
from tailwatch.simulator.synthetic import START
from tests.support.exchange import Exchange
from tests.support.live import running, until
from tests.support.markets import minutes

TOPICS = [topic for symbol in minutes() for topic in topics_for(symbol, [60, 300, 3600])]


@pytest.fixture
async def exchange():
    async with Exchange(minutes(), START).serving() as exchange:
        yield exchange


@contextlib.asynccontextmanager
async def streaming(exchange, category="linear"):
    frames = []
    url = f"{exchange.urls['ws_url']}/v5/public/{category}"
    stream = Stream(
        url,
        TOPICS,
        frames.append,
        StreamTimeouts(ping_every=0.2, answer_within=3, retry_refused_after=0.5),
    )
    async with running(stream.run()):
        yield stream, frames


def subscribed(exchange):
    return {topic for client in exchange.streams.clients for topic in client.topics}


@pytest.mark.parametrize("category", ["linear", "spot"])
async def test_it_resubscribes_after_a_reset_and_refused_handshakes(exchange, category):
    async with streaming(exchange, category) as (stream, frames):
        await until(lambda: subscribed(exchange) == set(TOPICS))
        exchange.faults.handshake_statuses.extend([502, 502])
        exchange.streams.drop_clients()
        await until(lambda: stream.reconnects == 3 and subscribed(exchange) == set(TOPICS))
        await exchange.advance_to(START + 61)
        await until(lambda: {type(frame) for frame in frames} == {Trades, Ticker, Candles})


@pytest.mark.parametrize("category", ["linear", "spot"])
async def test_one_refused_topic_is_named_and_costs_no_other(exchange, category):
    exchange.faults.refused.add("tickers.ETHUSDT")
    async with streaming(exchange, category) as (stream, _):
        await until(
            lambda: stream.refused and subscribed(exchange) == set(TOPICS) - {"tickers.ETHUSDT"}
        )
        assert list(stream.refused) == ["tickers.ETHUSDT"]
        exchange.faults.refused.clear()
        await until(lambda: not stream.refused and subscribed(exchange) == set(TOPICS))
        assert stream.reconnects == 0


async def test_it_pings_and_leaves_a_socket_that_stops_answering(exchange):
    async with streaming(exchange) as (stream, _):
        await until(
            lambda: sum(request["op"] == "ping" for request in exchange.streams.requests) > 2
        )
        assert stream.reconnects == 0
        exchange.faults.deaf = True
        await until(lambda: stream.reconnects == 2)  # once for a ping, and once for an ack


async def test_a_malformed_frame_is_counted_and_the_next_is_read(exchange):
    async with streaming(exchange) as (stream, frames):
        await until(lambda: subscribed(exchange) == set(TOPICS))
        await next(iter(exchange.streams.clients)).send("{not json")
        await exchange.send_mark("BTCUSDT", 5.0)
        await until(lambda: frames)
        assert (stream.bad_frames, stream.reconnects, frames[0].mark) == (1, 0, 5.0)


def test_delays_grow_to_a_cap_and_are_jittered():
    delays = list(itertools.islice(backoff.delays(1, 8), 30))
    assert all(2**n / 2 <= delay <= 2**n for n, delay in enumerate(delays[:4]))
    assert all(4 <= delay <= 8 for delay in delays[4:])
    assert len(set(delays)) == 30


async def test_past_its_capacity_it_reads_only_the_latest_trades_and_every_candle(exchange):
    frames = []

    def slowly(frame):
        frames.append(frame)
        time.sleep(0.002)

    stream = Stream(f"{exchange.urls['ws_url']}/v5/public/linear", TOPICS, slowly, StreamTimeouts())
    async with running(stream.run()):
        await until(lambda: subscribed(exchange) == set(TOPICS))
        for price in range(1, 3_001):
            await exchange.send_trades("BTCUSDT", [(START, price)] * 10)
            if price % 100 == 0:
                await exchange.send("kline.1.BTCUSDT", [])
        await until(
            lambda: any(isinstance(f, Trades) and f.trades[0].price == 3_000 for f in frames[-9:])
        )
        await until(lambda: sum(isinstance(f, Candles) for f in frames) == 30)
        await until(lambda: not stream.coalescing)
    assert stream.coalesced + len(frames) == 3_030
    assert stream.coalesced > 1_000
