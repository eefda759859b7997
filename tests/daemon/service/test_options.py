"""Options, with the whole daemon."""

import pytest

from tailwatch.simulator.synthetic import START
from tailwatch.store.bars import read_spans, stored_prices
from tailwatch.store.format import reading
from tailwatch_engine.core.times import HOUR, format_time
from tests.support.accounts import KEYS
from tests.support.live import POSITIONS, desk, until
from tests.support.options import key_of
from tests.support.site import site

PUT, CALL, DAILY = (key_of(*terms)[7:] for terms in ((30, 85e3), (30, 95e3, "C"), (1, 1e5)))


def streams(exchange):
    return [each for each in exchange.streams.clients if each.category == "option"]


async def test_an_accounts_options_are_streamed_margined_and_estimated_when_a_quote_is_bad():
    def prepare(exchange):
        exchange.faults.refused.add(f"tickers.{CALL}")
        for symbol, size in ((PUT, -5), (CALL, 0.1)):
            exchange.account.fill("option", symbol, size)

    async with desk(
        prepare=prepare,
        accounts={"a": KEYS},
        portfolios={"main": {"account": "a"}},
        bybit={"stale_after": "3s"},
    ) as client:
        exchange, account = client.exchange, client.exchange.account
        await client.when("feed_refused_topics", category="option")
        await client.when("close_cost_usd")
        scrape = await client.when("margin_rate_ratio")
        totals = account.margin.totals(account)
        assert scrape.value("equity_usd") == pytest.approx(totals.equity, rel=0.005)
        assert scrape.value("maintenance_margin_usd") == pytest.approx(totals.maintenance, rel=0.01)
        assert scrape.value("margin_gap_usd") == pytest.approx(0, abs=50)
        assert scrape.value("implied_volatility_ratio") == pytest.approx(0.46, abs=0.03)
        assert scrape.value("implied_skew_ratio") == pytest.approx(0.08, abs=0.01)
        assert scrape.value("greek_usd", coin="BTC", greek="vega") == pytest.approx(-440, rel=0.1)
        assert scrape.value("stress_move_ratio", category="iv", statistic="median") > 0.15
        taken = scrape.value("free_margin_usd") - scrape.value(
            "stress_margin_left_usd", statistic="median"
        )
        assert taken == pytest.approx(scrape.value("stress_loss_usd", statistic="median"), rel=0.1)
        assert scrape.value("proxied_usd") == 0
        assert "-USDT" not in scrape.text
        assert [each.topics for each in streams(exchange)] == [{f"tickers.{PUT}"}]
        document = await client.json("/api/v1/risk")
        assert list(document["books"]["main"]["greeks"]["BTC"]["by_expiry"]) == [
            "2040-02-08T08:00:00Z"
        ]

        exchange.faults.option_fields[CALL] = {"markIv": "0", "markPrice": ""}
        scrape = await client.when("proxied_usd")
        assert scrape.value("position_proxied_usd", symbol="BTC", reason="stale") < 10_000
        assert (
            len(scrape.all("var_usd")),
            scrape.value("feed_bad_frames_total", category="option"),
        ) == (2, 0)

        exchange.faults.muted.add(f"tickers.{PUT}")
        exchange.faults.failing_urls = "tickers"
        await client.when("proxied_usd", lambda usd: usd > 4e5)
        assert "stand in for" in (await client.json("/api/v1/risk"))["portfolios"][0]["unreliable"]


async def test_a_what_if_a_push_an_expiry_and_a_restart(tmp_path):
    async with site(tmp_path, START + 19 * HOUR + 3_000) as place:
        exchange = place.exchange
        await place.start()
        assert not streams(exchange)
        assert not any("option" in url for _, url in exchange.rest.requests)
        assert (await place.scrape()).all("greek_usd") == []

        trade = {"portfolio": "main", "trades": [{"symbol": DAILY, "size": 1}]}
        answer = (await place.send("POST", "/api/v1/what-if", trade))[1]
        before, after = (answer["horizons"][0][when] for when in ("before", "after"))
        assert after["risk"][1]["var"] < before["risk"][1]["var"]
        assert (after["proxied"], list(answer["greeks_after"]), streams(exchange)) == (
            {},
            ["BTC"],
            [],
        )

        book = [{"symbol": DAILY, "size": 1}, {"symbol": PUT, "size": -1}]
        await place.push("main", positions=book, equity_usd=50_000)
        await place.when("margin_rate_ratio")
        await until(lambda: [len(each.topics) for each in streams(exchange)] == [2])
        shown = exchange.now
        await place.play_until(shown + 1_500, speed=200)
        await until(lambda: [len(each.topics) for each in streams(exchange)] == [1])
        scrape = await place.when("realised_loss_usd", lambda _: True)
        assert (scrape.value("proxied_usd"), scrape.value("risk_in_doubt")) == (0, 0)
        past = await place.json(f"/api/v1/past?time={format_time(shown + 1_000)}")
        assert past["forecasts"][0]["loss"] is not None

        await place.when("implied_volatility_ratio")

        def stored():
            with reading(place.file) as database:
                return ("iv:BTC", HOUR) in read_spans(database)

        await until(stored)
        await place.kill()
        await place.start()
        assert (await place.when("greek_usd", greek="theta")).value("storage_set_aside_total") == 0
        assert set(stored_prices(place.file, None)) == {each["symbol"] for each in POSITIONS}


async def test_an_option_that_is_closed_before_the_wallet_says_so_costs_only_its_margin_figures():
    def prepare(exchange):
        exchange.account.fill("linear", "BTCUSDT", 1)
        exchange.account.fill("option", PUT, -1)
        exchange.account.fill("option", CALL, 0.1)
        exchange.account.faults.between_pushes = 3

    portfolios = {"main": {"account": "a"}}
    async with desk(prepare=prepare, accounts={"a": KEYS}, portfolios=portfolios) as client:
        await client.when("positions_unsure", lambda unsure: not unsure)
        before = (await client.when("maintenance_margin_usd")).value("maintenance_margin_usd")
        await client.exchange.fill("option", PUT, 1)
        scrape = await client.when("maintenance_margin_usd", lambda usd: usd < before / 2, 30)
    assert scrape.value("var_usd", confidence="0.99") > 0


async def test_one_absurd_field_leaves_a_crashs_loss_as_it_was_and_in_doubt():
    async with desk(portfolios={"main": {"positions": [{"symbol": PUT, "size": -10}]}}) as client:
        faults = client.exchange.faults
        sound = await client.when("stress_loss_usd", statistic="median")
        forward = str(1.5 * sound.value("price_usd", symbol="BTCUSDT"))
        for fields in ({"markIv": "49", "markPriceIv": "49"}, {"underlyingPrice": forward}):
            faults.option_fields[PUT] = fields
            scrape = await client.when("risk_in_doubt")
            assert scrape.value("stress_loss_usd", statistic="median") == pytest.approx(
                sound.value("stress_loss_usd", statistic="median"), rel=0.1
            )
            faults.option_fields.clear()
            await client.when("risk_in_doubt", lambda doubt: not doubt)
