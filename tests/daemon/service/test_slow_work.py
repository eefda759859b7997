"""The slow figures, with the whole daemon."""

import asyncio
import contextlib
import time
from unittest import mock

from tailwatch.service import refresh, slow_work
from tailwatch_engine.margin.accounts import CrossMargin
from tailwatch_engine.monitor import slow_passes
from tailwatch_engine.monitor.calculator import RiskCalculator
from tailwatch_engine.portfolio.valuation import Valuation
from tests.support.live import POSITIONS, desk, until


async def test_var_goes_on_while_stress_is_held_up_and_each_says_how_old_it_is(monkeypatch):
    monkeypatch.setattr(slow_work, "_OLDEST_OUTDATED", 3)
    is_held, whole = False, slow_passes.stress_pass

    def held_up(*arguments):
        while is_held:
            yield
        return (yield from whole(*arguments))

    with mock.patch("tailwatch_engine.monitor.moment.stress_pass", held_up):
        async with desk(api={"write_token": "t"}) as client:
            is_held, prompt = True, "risk_updated_timestamp_seconds"

            async def stress_is_behind():
                scrape = await client.scrape()
                behind = scrape.value(prompt) - scrape.value("stress_updated_timestamp_seconds")
                return behind > 3 and scrape

            scrape = await until(stress_is_behind)
            assert scrape.value("stress_loss_usd", statistic="median") > 0
            book, path = {"positions": POSITIONS[:1]}, "/api/v1/portfolios/main"
            push = asyncio.create_task(client.send("PUT", path, book, Authorization="Bearer t"))

            async def stress_is_withdrawn():
                scrape = await client.scrape()
                return scrape.all("var_usd") and not scrape.all("stress_loss_usd")

            await until(stress_is_withdrawn)
            is_held = False
            await push
            await client.when(
                "stress_updated_timestamp_seconds", lambda t: t > scrape.value(prompt)
            )
            (entry,) = (await client.json("/api/v1/risk"))["scenarios"]
            assert entry["updated_at"].endswith("Z")


async def test_the_first_crashes_get_their_turn_though_stress_is_always_due(monkeypatch):
    def longer_than_a_refresh(*arguments):
        ends = time.monotonic() + 1.5
        while time.monotonic() < ends:
            yield
        return (yield from slow_passes.stress_pass(*arguments))

    monkeypatch.setattr(slow_work, "_LEAST_REST", 0)
    monkeypatch.setattr(slow_work, "_STRESS", slow_work._Budget(share=1e6, outdated_share=1e6))
    monkeypatch.setattr("tailwatch_engine.monitor.moment.stress_pass", longer_than_a_refresh)
    async with desk() as client:
        assert (await client.scrape()).all("crash_loss_usd")


async def test_a_doubt_lasts_until_the_stress_that_was_made_under_it_is_renewed():
    is_held, whole = False, slow_passes.stress_pass

    def held_up(*arguments):
        while is_held:
            yield
        return (yield from whole(*arguments))

    with (
        mock.patch("tailwatch_engine.monitor.moment.stress_pass", held_up),
        mock.patch.object(RiskCalculator, "_why_unreliable", return_value="a reason") as why,
    ):
        async with desk() as client:
            is_held, why.return_value = True, ""

            async def reliable_entry():
                (entry,) = (await client.json("/api/v1/risk"))["portfolios"]
                return not entry["unreliable"] and entry

            assert (await until(reliable_entry))["in_doubt"]
            is_held = False
            await client.when("risk_in_doubt", lambda value: value == 0)


async def test_nothing_is_valued_on_the_event_loop_even_while_a_book_is_hedged():
    on_the_loop = []

    def watched(method):
        def call(*arguments, **options):
            with contextlib.suppress(RuntimeError):  # which says that this thread has no loop
                on_the_loop.append((method, asyncio.get_running_loop()))
            return method(*arguments, **options)

        return call

    limit = {"measure": "stress", "scenario": "btc_crash", "max_usd": 5_000}
    book = {"positions": POSITIONS, "equity_usd": 1e5, "limits": [limit]}
    with (
        mock.patch.object(Valuation, "__init__", watched(Valuation.__init__)),
        mock.patch.object(CrossMargin, "at", watched(CrossMargin.at)),
    ):
        hedging = {"instruments": ["BTCUSDT"], "hold": "1s"}
        async with desk(portfolios={"main": book}, hedging=hedging) as client:
            await until(lambda: on_the_loop or proposed(client))
    assert on_the_loop == []


async def proposed(client):
    return (await client.scrape()).all("hedge_proposal_quantity")


async def test_a_jump_cuts_the_rest_short_and_a_small_move_does_not(monkeypatch):
    async with desk(bybit={"stale_after": "1h"}) as client:
        exchange = client.exchange
        exchange.speed = 0
        monkeypatch.setattr(refresh, "_LONGEST_REST", 3_600)
        monkeypatch.setattr(refresh, "_REST", 1e9)

        async def shown():
            return (await client.scrape()).value("price_usd", symbol="BTCUSDT")

        async def move_to(price):
            exchange.now += 0.1
            await exchange.send_mark("BTCUSDT", price)
            await exchange.send_trades("BTCUSDT", [(exchange.now, price)])

        await asyncio.sleep(2)
        await move_to(0.999 * (before := await shown()))
        await asyncio.sleep(1.5)
        assert await shown() == before
        await move_to(0.95 * before)
        await client.when("price_usd", lambda usd: usd < 0.96 * before, symbol="BTCUSDT")
