"""Faults that have been reported against similar software, each played to a whole daemon."""

import asyncio

import numpy as np
import psutil
import pytest

from tailwatch.bybit.stream import Stream, StreamTimeouts
from tailwatch.core import backoff
from tailwatch.simulator.synthetic import START
from tests.support.exchange import Exchange
from tests.support.hedging import LIMIT, Inbox
from tests.support.hurried import worker_of
from tests.support.live import POSITIONS, desk, running, until
from tests.support.markets import bars_of, garch_returns, minutes
from tests.support.site import site

VAR = {"portfolio": "main", "horizon": "5m", "confidence": "0.99"}
BTC = minutes()["BTCUSDT"]


def holding(*symbols, **fields):
    return {"positions": [{"symbol": symbol, "size": 1} | fields for symbol in symbols]}


def subscriptions(exchange, topic):
    return sum(r["op"] == "subscribe" and topic in r["args"] for r in exchange.streams.requests)


def candle(start, close, confirm=True):
    prices = dict.fromkeys(("open", "high", "low", "close"), str(close))
    return {"start": start * 1000, "volume": "1", "confirm": confirm} | prices


async def assert_true_bars(place, end):
    stored = await place.stored_bars("BTCUSDT", START - 600, end)
    np.testing.assert_array_equal(stored.values, BTC.between(START - 600, end).values)


async def test_quiet_topics_are_noticed_one_by_one_while_pings_are_answered(tmp_path):
    async with site(tmp_path) as place:
        exchange, muted = place.exchange, place.exchange.faults.muted
        books = {"main": holding("SOLUSDT"), "btc": holding("BTCUSDT")}
        await place.start(portfolios=books, bybit=exchange.urls | {"stale_after": "3s"})
        muted.update({"publicTrade.SOLUSDT", "tickers.SOLUSDT"})
        await place.when(
            "feed_topic_age_seconds", lambda age: age > 3, symbol="SOLUSDT", topic="publicTrade"
        )
        await until(lambda: subscriptions(exchange, "publicTrade.SOLUSDT") > 1)
        assert subscriptions(exchange, "kline.1.SOLUSDT") == 1

        # Candles alone still flow, so the price must follow them, and not stand at the last close.
        exchange.speed = 0
        for close in (100.3, 100.2, 100.1):
            exchange.now += 0.5
            await exchange.send(
                "kline.1.SOLUSDT", [candle(int(exchange.now // 60) * 60, close, False)]
            )
        await place.when("price_usd", lambda price: price < 101, symbol="SOLUSDT")

        exchange.speed = 1
        muted.add("SOLUSDT")
        await place.when("risk_unavailable", portfolio="main", reason="stale")
        await until(lambda: place.ready("?portfolio=btc"))
        muted.add("BTCUSDT")
        await place.when("risk_unavailable", portfolio="btc", reason="stale")
        muted.clear()
        await until(place.ready)


async def test_a_stream_that_flows_but_runs_minutes_behind_is_stale(tmp_path):
    async with site(tmp_path) as place:
        exchange, backlog = place.exchange, []
        await place.start(haste=10)
        exchange.speed = 10

        def half_as_fast(frame):
            backlog.append(frame)
            half_as_fast.turn = not getattr(half_as_fast, "turn", False)
            return [backlog.pop(0)] if half_as_fast.turn else []

        exchange.faults.tamper = half_as_fast
        await until(lambda: "has been behind for" in place.log.read_text())
        await place.when("feed_reconnects_total")
        assert (await place.when("risk_unavailable", reason="stale")).all("var_usd") == []
        exchange.faults.tamper = None
        await until(place.ready)


async def test_a_reset_bad_gateways_and_a_stalled_handshake_lose_no_topic_and_no_bar(tmp_path):
    async with site(tmp_path) as place:
        exchange = place.exchange
        await place.start(haste=10)
        exchange.faults.handshake_statuses.extend([502] * 3)
        exchange.faults.stalled_handshakes = 1
        exchange.streams.drop_clients()
        exchange.now += 180
        await place.when("feed_reconnects_total", lambda count: count >= 5)
        await until(place.ready)
        await assert_true_bars(place, START + 180)
        await until(lambda: [len(each.topics) for each in exchange.streams.clients] == [9])
        scrape = await place.scrape()
    assert scrape.value("feed_bars_total", symbol="BTCUSDT") == len(BTC.between(0, START + 180))


async def test_thirty_spot_topics_return_in_requests_of_ten_and_a_refusal_costs_one(tmp_path):
    recent = minutes(0.5)["BTCUSDT"]
    market = {f"C{n}USDT": recent for n in range(10)}
    async with site(tmp_path, market=market) as place:
        exchange = place.exchange
        await place.start(portfolios={"main": holding(*market, category="spot")})
        exchange.faults.refused.add("tickers.C3USDT")
        exchange.streams.drop_clients()
        await place.when("feed_refused_topics", lambda count: count == 1)
        await until(lambda: [len(c.topics) for c in exchange.streams.clients] == [29])
        await until(place.ready)
    assert max(len(request.get("args", [])) for request in exchange.streams.requests) == 10
    assert "Bybit refused tickers.C3USDT" in place.log.read_text()


async def test_unfinished_stalled_and_twice_confirmed_candles_give_each_true_bar_once(tmp_path):
    async with site(tmp_path, START + 30) as place:  # REST's newest row is unfinished
        exchange, send = place.exchange, place.exchange.send
        await place.start()
        exchange.speed = 0
        await exchange.advance_to(START + 61)
        await assert_true_bars(place, START + 60)
        close = float(BTC.between(START, START + 60).close[0])
        await send("kline.1.BTCUSDT", [candle(START, close)])
        await send("kline.1.BTCUSDT", [candle(START, 1.0), candle(START + 60, 100.0, False)])
        scrape = await place.when("feed_repeats_total", lambda n: n >= 2, symbol="BTCUSDT")
        assert scrape.value("feed_repeats_total", symbol="BTCUSDT") == 2
        assert scrape.value("feed_conflicts_total", symbol="BTCUSDT") > 0

        exchange.faults.muted.add("kline.1.BTCUSDT")  # so that 100 is never corrected, or confirmed
        await exchange.advance_to(START + 125)
        await assert_true_bars(place, START + 120)


async def test_a_delta_without_a_mark_changes_no_price():
    async with desk() as client:
        exchange = client.exchange
        exchange.speed = 0
        await exchange.advance_to(now := int(exchange.now) + 2)
        before = await client.when("market_time_seconds", lambda reached: reached == now)
        await exchange.send("tickers.BTCUSDT", {"symbol": "BTCUSDT", "ask1Price": "1"})
        exchange.now += 1
        await exchange.send_mark("ETHUSDT", before.value("price_usd", symbol="ETHUSDT"))
        after = await client.when("market_time_seconds", lambda reached: reached > now)
    assert after.value("price_usd", symbol="BTCUSDT") == before.value("price_usd", symbol="BTCUSDT")
    assert after.value("feed_bad_frames_total") == 0


async def test_a_delisting_is_warned_of_and_then_the_holding_is_unpriced(tmp_path):
    async with site(tmp_path) as place:
        faults = place.exchange.faults
        faults.delivery_times["SOLUSDT"] = START + 2 * 86_400
        books = {"main": {"positions": POSITIONS}, "btc": holding("BTCUSDT")}
        await place.start(
            haste=30, portfolios=books, bybit=place.exchange.urls | {"stale_after": "1h"}
        )
        left = (await place.when("delisting_seconds", symbol="SOLUSDT")).all("delisting_seconds")
        assert [(s.labels["portfolio"], s.value) for s in left] == [
            ("main", pytest.approx(2 * 86_400, rel=0.1))
        ]
        faults.delisted.add("SOLUSDT")
        scrape = await place.when("position_unpriced", symbol="SOLUSDT")
        assert scrape.all("var_usd", portfolio="main") == []
        await place.when("var_usd", **VAR | {"portfolio": "btc"})


async def test_an_instrument_on_a_second_page_that_fails_at_first_is_never_called_unlisted(
    tmp_path,
):
    market = dict.fromkeys([f"C{n}USDT" for n in range(1_100)], BTC)
    async with site(tmp_path, market=market) as place:
        place.exchange.faults.failing_urls = "cursor"
        async with running(place.start(portfolios={"main": holding("C1099USDT")})) as starting:
            await until(lambda: place.daemon and "cannot list" in place.log.read_text())
            place.exchange.faults.failing_urls = ""
            await starting
    assert "unpriced" not in place.log.read_text()


async def test_a_403_pauses_rest_while_the_stream_keeps_risk_fresh():
    async with desk() as client:
        exchange = client.exchange
        exchange.faults.rest_statuses.append(403)
        exchange.faults.muted.add("kline.1.SOLUSDT")
        exchange.rest.requests.clear()
        exchange.speed = 60
        await until(lambda: exchange.rest.requests)
        await client.when("market_time_seconds", lambda now: now > START + 300)
        assert len(exchange.rest.requests) == 1


async def test_a_thousand_reconnects_and_large_frames_leave_no_task_or_socket(monkeypatch):
    monkeypatch.setattr(backoff, "delays", lambda: iter(int, 1))
    async with Exchange(minutes(), START).serving() as exchange:
        frames, me = [], psutil.Process()
        url = f"{exchange.urls['ws_url']}/v5/public/linear"
        stream = Stream(
            url, ["publicTrade.BTCUSDT"], lambda f: frames.append(len(f.trades)), StreamTimeouts()
        )

        async def reconnect(times):
            for _ in range(times):
                heard = len(frames)
                while not any(client.topics for client in exchange.streams.clients):  # noqa: ASYNC110
                    await asyncio.sleep(0)
                await exchange.send_trades(
                    "BTCUSDT", [(START, 1.0)] * (1_024 if heard % 50 == 0 else 1)
                )
                while len(frames) == heard:  # noqa: ASYNC110
                    await asyncio.sleep(0)
                exchange.streams.drop_clients()
                exchange.streams.clients.clear()
            await asyncio.sleep(0.5)
            return len(asyncio.all_tasks()), me.num_fds()

        async with running(stream.run()), asyncio.timeout(200):
            early, late = await reconnect(10), await reconnect(1_000)
    assert stream.reconnects >= 1_010
    assert max(frames) == 1_024
    assert late[0] <= early[0] + 2
    assert late[1] <= early[1] + 2


def market_ending_later(returns):
    start = START + 600 - 60 * len(next(iter(returns.values())))
    return {symbol: bars_of(column, 60, start) for symbol, column in returns.items()}


async def test_garch_does_not_mind_the_scale_or_a_variance_that_only_rises(caplog):
    rng = np.random.default_rng(3)
    returns = garch_returns(rng, 3_000)
    returns /= returns.std()
    rising = 1e-4 * rng.standard_normal(3_000) * np.geomspace(1, 100, 3_000)
    market = market_ending_later(
        {"AUSDT": 5e-4 * returns, "BUSDT": 0.02 * returns, "CUSDT": rising}
    )
    books, risk = {"main": holding(*market)}, {"model": "classic"}
    async with desk(market, portfolios=books, scenarios={}, risk=risk, prepare=freeze) as client:
        scrape = await client.scrape()
    small, large, last = (scrape.value("volatility_ratio", symbol=symbol) for symbol in market)
    assert "CUSDT has a persistence of 1" in caplog.text
    assert "AUSDT has a persistence of 1" not in caplog.text
    assert large / small == pytest.approx(40, rel=0.05)
    assert last == pytest.approx(0.01 * 5**0.5, rel=0.5)


def freeze(exchange):
    exchange.speed = 0.01


async def test_a_vine_of_twins_stays_finite_and_ten_rows_are_too_few():
    returns = 1e-3 * np.random.default_rng(4).standard_t(4, 800)
    market = market_ending_later({"AUSDT": returns, "BUSDT": returns, "CUSDT": -returns})
    market |= market_ending_later({"NEWUSDT": returns[:20]})
    books = {"main": holding("AUSDT", "BUSDT"), "all": holding(*market)}
    async with desk(market, portfolios=books, scenarios={}, risk={"model": "vine"}) as client:
        scrape = await client.scrape()
    assert np.isfinite([sample.value for sample in scrape.samples]).all()
    assert (
        0
        < scrape.value("var_usd", **VAR)
        < 0.05 * scrape.value("gross_exposure_usd", portfolio="main")
    )
    assert scrape.value("position_proxied_usd", portfolio="all", reason="short_history") > 0


async def test_a_killed_fit_leaves_the_last_good_one_serving_with_its_age(tmp_path):
    async with site(tmp_path, days=0.5) as place:
        await place.start()
        worker = worker_of(place.daemon)
        await until(lambda: len(place.fits) == 2)  # the one that serves, and the next
        worker.suspend()  # so that the third cannot end before the kill
        await place.play_until(START + 4_860)
        await place.push("main", positions=POSITIONS)  # by its reply, the fit has been sent
        worker.kill()
        place.exchange.speed = 100
        await place.when("fit_failing")
        scrape = await place.when("var_usd", **VAR)
    assert scrape.value("fit_age_seconds") > 3_600
    assert scrape.value("feed_reconnects_total") == 0


async def test_series_go_with_their_positions_and_twenty_thousand_are_scraped_while_streaming():
    books = {f"desk{n}": {"positions": POSITIONS} for n in range(199)}
    async with desk(
        portfolios=books | {"main": {"positions": POSITIONS}},
        api={"write_token": "t"},
        risk={"draws": 256, "confidences": [0.9, 0.95, 0.975, 0.98, 0.99, 0.995, 0.998, 0.999]},
    ) as client:

        async def whole():
            """The slow figures come a little after readiness."""
            return len((scrape := await client.scrape()).samples) > 20_000 and scrape

        first = await until(whole)
        await client.send(
            "PUT", "/api/v1/portfolios/main", holding("BTCUSDT"), Authorization="Bearer t"
        )
        then = first.value("market_time_seconds")
        await client.when("gross_exposure_usd", lambda usd: usd < 1e5, portfolio="main")
        later = await client.when("market_time_seconds", lambda now: now > then)
    assert later.value("loop_lag_seconds") is not None
    assert first.all("exposure_usd", portfolio="main", symbol="ETHUSDT")
    assert not any(
        (s.labels.get("portfolio"), s.labels.get("symbol")) == ("main", "ETHUSDT")
        for s in later.samples
    )


async def test_one_wild_print_brings_no_hedge_and_a_real_crash_of_30_percent_does():
    inbox = Inbox()
    async with inbox.desk([LIMIT | {"max_usd": 3_000}], prepare=freeze) as client:
        exchange = client.exchange
        await exchange.advance_to(START + 30)
        calm = await client.when("market_time_seconds", lambda now: now >= START + 30)
        price = calm.value("price_usd", symbol="BTCUSDT")

        def with_the_print_as_its_low(frame):
            if frame["topic"] == "kline.1.BTCUSDT":
                frame["data"][0]["low"] = str(0.7 * price)
            return [frame]

        exchange.faults.tamper = with_the_print_as_its_low
        await exchange.send_trades("BTCUSDT", [(exchange.now + 0.001, 0.7 * price)])
        await asyncio.sleep(2)
        await exchange.advance_to(START + 61)
        exchange.faults.tamper = None
        await client.when("market_time_seconds", lambda now: now >= START + 61)
        await asyncio.sleep(2)
        assert (await client.scrape()).value("limit_use_ratio") < 1
        assert inbox.posts == []

        exchange.speed = 0
        await asyncio.sleep(0.3)
        for share in (0.9, 0.8, 0.7, 0.7):
            exchange.now += 0.1
            await exchange.send_trades("BTCUSDT", [(exchange.now, share * price)])
        await exchange.send_mark("BTCUSDT", 0.7 * price)
        await until(lambda: inbox.posts)
        fallen = (await client.scrape()).value("price_usd", symbol="BTCUSDT")
    assert fallen == pytest.approx(0.7 * price)
