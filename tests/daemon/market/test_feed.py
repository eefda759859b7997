"""The market side of the exchange misbehaves, and a whole daemon must get it right."""

import asyncio
import math

import aiohttp
import pytest
from msgspec.structs import replace

from tailwatch.bybit.rest import Rest
from tailwatch.core.tasks import TaskSet
from tailwatch.market.feed import Feed
from tailwatch.simulator.playback import Playback
from tailwatch.simulator.synthetic import START
from tailwatch_engine.core.times import format_time
from tests.daemon.service.test_field_faults import BTC, candle, holding
from tests.support.exchange import Exchange
from tests.support.live import desk, until
from tests.support.markets import minutes
from tests.support.site import site


async def test_block_trades_set_no_price_by_any_topic(tmp_path):
    async with site(tmp_path, START + 10, days=0.5) as place:
        exchange = place.exchange
        await place.start(haste=20, bybit=exchange.urls | {"stale_after": "1h"})
        exchange.speed = 0
        await exchange.advance_to(now := int(exchange.now) + 2)
        before = await place.when("market_time_seconds", lambda reached: reached == now)
        price = before.value("price_usd", symbol="BTCUSDT")
        blocks = [(now + n / 10, (0.97 - n / 1000) * price) for n in (1, 2, 3)]
        await exchange.send_trades("BTCUSDT", blocks, block=True)
        await asyncio.sleep(0.2)  # so long with no trade, other topics' last prices count
        for _, last in blocks:
            exchange.now += 0.5
            await exchange.send("tickers.BTCUSDT", {"lastPrice": str(last)})
            await exchange.send("kline.1.BTCUSDT", [candle(now // 60 * 60, last, False)])
        await exchange.send_mark("ETHUSDT", before.value("price_usd", symbol="ETHUSDT"))
        after = await place.when("market_time_seconds", lambda reached: reached == now + 1.5)
    assert after.value("price_usd", symbol="BTCUSDT") == price
    then, now = (each.value("volatility_ratio", symbol="BTCUSDT") for each in (before, after))
    assert now == then


def a_tenth_lower(bar):
    return replace(bar, low=0.9 * bar.close, close=0.9 * bar.close)


@pytest.mark.parametrize("found_by", ["the trades", "a restatement", "an audit", "a restart"])
async def test_a_wrong_bar_is_mended_in_the_model_and_in_the_store(tmp_path, found_by):
    true = minutes(0.5)["BTCUSDT"].between(START, START + 60).values.tolist()
    async with site(tmp_path, START + 10, days=0.5) as place:
        exchange, faults = place.exchange, place.exchange.faults
        if found_by != "the trades":
            faults.muted.add("publicTrade.BTCUSDT")
        await place.start(haste=10, bybit=exchange.urls | {"stale_after": "1h"})
        exchange.speed = 0
        calm = (await place.scrape()).value("volatility_ratio", symbol="BTCUSDT")
        faults.misstated["BTCUSDT"] = a_tenth_lower
        await exchange.advance_to(START + 62)
        faults.misstated.clear()

        async def stored():
            return (await place.stored_bars("BTCUSDT", START, START + 60)).values.tolist()

        assert (await stored() == true) == (found_by == "the trades")
        if found_by != "the trades":
            await place.when("volatility_ratio", lambda v: v > 2 * calm, symbol="BTCUSDT")
        if found_by == "a restatement":
            await exchange.send("kline.1.BTCUSDT", [candle(START, true[0][3])])
        elif found_by == "an audit":
            await exchange.advance_to(START + 420)
        elif found_by == "a restart":
            await place.kill()
            exchange.speed = 1
            await place.start()

        async def mended():
            return await stored() == true

        await until(mended, 10)
        await place.when("volatility_ratio", lambda v: v < 2 * calm, symbol="BTCUSDT")


async def test_a_bar_that_is_never_confirmed_and_flat_on_rest_is_stored_with_its_true_close(
    tmp_path, monkeypatch
):
    true = minutes(0.5)["BTCUSDT"].between(START, START + 60).values.tolist()
    candles, lagging = Playback.candles, True

    def flat(bar):
        is_lost = lagging and bar.start == 1000 * START
        return (
            replace(bar, high=bar.open, low=bar.open, close=bar.open, volume=0) if is_lost else bar
        )

    monkeypatch.setattr(Playback, "candles", lambda *args: list(map(flat, candles(*args))))
    async with site(tmp_path, START - 100, days=0.5) as place:
        exchange = place.exchange
        exchange.faults.muted.add("kline.1.BTCUSDT")
        exchange.speed = 0.01
        await place.start(haste=10, bybit=exchange.urls | {"stale_after": "1h"})
        exchange.speed = 0
        await exchange.advance_to(START + 59)
        await exchange.send_trades("BTCUSDT", [(START + 59.999, true[0][3])])
        await exchange.advance_to(START + 63)

        async def stored():
            return (await place.stored_bars("BTCUSDT", START, START + 60)).values.tolist()

        assert (await stored())[0][3] == pytest.approx(true[0][3])
        lagging = False
        await exchange.advance_to(START + 78)

        async def mended():
            return await stored() == true

        await until(mended, 30)


async def test_two_hundred_symbols_at_four_sizes_of_bar_are_all_subscribed():
    keys = [f"1000COIN{n}USDT" for n in range(200)]
    market = dict.fromkeys(keys, BTC.between(START - 7_200, START))
    async with (
        Exchange(market, START).serving() as exchange,
        aiohttp.ClientSession() as session,
        asyncio.TaskGroup() as tasks,
    ):
        rest, tasks = Rest(session, exchange.urls["rest_url"], 1), TaskSet(tasks)
        feed = Feed(rest, exchange.urls["ws_url"], 30, {}, tasks, lambda: None)

        async def sockets(symbols):
            feed.configure(symbols, dict.fromkeys((60, 300, 900, 3_600), 3_600))
            clients = exchange.streams.clients
            await until(lambda: sum(len(c.topics) for c in clients) == 6 * len(symbols))
            return [c.topics for c in clients]

        try:
            topics = await sockets(keys)
            assert [len(each) <= 100 for each in topics] == [True] * math.ceil(len(keys) / 16)
            ((category, health),) = feed.health().streams.items()
            assert (category, health.connected, health.refused_topics) == ("linear", True, 0)
            asked = len(exchange.streams.requests)
            await sockets(keys[1:])
            assert len(exchange.streams.requests) == asked + 1  # no other symbol has moved
            await sockets(keys[1:9])
            await until(lambda: len(exchange.streams.clients) == 1)
            assert feed.health().streams["linear"].connected
        finally:
            tasks.keep_running({})


async def test_a_replay_is_kept_from_the_holders_of_a_troubled_symbol_alone():
    period = f"{format_time(START - 7_200)}/{format_time(START - 3_600)}"
    market = minutes(0.5) | {"NEWUSDT": minutes(0.5)["ETHUSDT"]}

    def prepare(exchange):
        exchange.faults.failing_urls = f"symbol=SOLUSDT&interval=1&start={START - 7_260}000"

    async with desk(
        market,
        prepare=prepare,
        portfolios={symbol: holding(symbol) for symbol in minutes()},
        scenarios={"then": {"horizon": "5m", "replay": period}},
        api={"write_token": "t"},
        bybit={"stale_after": "6s"},
    ) as client:
        faults = client.exchange.faults

        async def served():
            scrape = await client.scrape()
            return {s.labels["portfolio"] for s in scrape.all("stress_loss_usd", scenario="then")}

        async def reaches(*names):
            async def reached():
                now = await served()
                assert "BTCUSDT" in now
                return now == set(names)

            await until(reached)

        await client.when("stress_loss_usd", portfolio="BTCUSDT", statistic="median")
        await reaches("BTCUSDT", "ETHUSDT")  # SOL's move is not known
        faults.failing_urls = ""
        await reaches(*minutes())
        await client.send(
            "PUT", "/api/v1/portfolios/new", holding("NEWUSDT"), Authorization="Bearer t"
        )
        await reaches(*minutes(), "new")
        faults.muted.add("ETHUSDT")
        await reaches("BTCUSDT", "SOLUSDT", "new")


async def test_the_simulator_sends_a_mark_and_an_index_apart_and_seldom_for_a_quiet_symbol():
    async with (
        Exchange(minutes(), START + 1).serving() as exchange,
        aiohttp.ClientSession() as session,
    ):
        faults, frames = exchange.faults, []
        faults.mark_gaps["BTCUSDT"], faults.index_gaps["BTCUSDT"] = 0.04, -0.01
        faults.quiet.add("BTCUSDT")
        faults.tamper = lambda frame: frames.append(frame) or []
        async with session.ws_connect(f"{exchange.urls['ws_url']}/v5/public/linear") as socket:
            await socket.send_json(
                {"op": "subscribe", "args": ["publicTrade.BTCUSDT", "tickers.BTCUSDT"]}
            )
            await socket.receive()
            for second in range(2, 21):
                await exchange.advance_to(START + second)
    (ticker,) = (frame["data"] for frame in frames)
    last, mark, index = (float(ticker[f"{name}Price"]) for name in ("last", "mark", "index"))
    assert (mark, index) == pytest.approx((1.04 * last, 0.99 * last))
    assert (mark, index) == pytest.approx(
        (exchange.mark_price("BTCUSDT"), exchange.index_price("BTCUSDT"))
    )
