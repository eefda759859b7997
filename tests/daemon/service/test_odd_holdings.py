"""A whole account, as a user runs it: dust, stablecoins, spreads and splits."""

import pytest

from tailwatch.simulator.ledger import Held
from tailwatch.simulator.synthetic import START
from tests.support.accounts import KEYS, carry, followed
from tests.support.live import desk, until
from tests.support.markets import minutes, rescaled, stablecoin

SPLIT = START + 600
VAR = {"portfolio": "main", "confidence": "0.99"}
LIMIT = {"measure": "cvar", "horizon": "5m", "confidence": 0.99}


def account(prepare, market=None, limits=(), **changes):
    portfolios = {"main": {"account": "a", "limits": list(limits)}}
    return desk(market, prepare=prepare, accounts={"a": KEYS}, portfolios=portfolios, **changes)


async def play_to(client, time):
    client.exchange.speed = 0
    while client.exchange.now < time:
        await client.exchange.advance_to(min(client.exchange.now + 20, time))
    client.exchange.speed = 1
    await client.when("market_time_seconds", lambda now: now >= time)


async def test_dust_fiat_and_a_pre_market_contract_leave_an_account_its_figures():
    def prepare(exchange):
        exchange.account.fill("linear", "BTCUSDT", 1)
        exchange.account.coins |= {"EUR": 0.01, "GONE": 30, "USDC": 500_000}
        exchange.account.positions["linear", "SOONUSDT", 0] = Held(-200, 1, 1)

    hedging = {"instruments": ["BTCUSDT"], "hold": "1s"}
    async with account(prepare, limits=[LIMIT | {"max_usd": 10}], hedging=hedging) as client:
        await followed(client)
        scrape = await client.when("hedge_proposal_quantity", symbol="BTCUSDT")
        assert scrape.value("proxied_usd") == pytest.approx(500_230.01)
        assert {s.labels["symbol"]: s.value for s in scrape.all("position_proxied_usd")} == (
            pytest.approx({"EURUSDT": 0.01, "GONEUSDT": 30, "USDCUSDT": 500_000, "SOONUSDT": -200})
        )
        assert not any(sample.value for sample in scrape.all("position_unpriced"))
        assert (await client.json("/api/v1/risk"))["unpriced"] == {}

        await client.exchange.fill("linear", "SOONUSDT", -50_000)
        await client.when("proxied_usd", lambda dollars: dollars > 550_000)

        async def blocked_by_the_share():
            book = (await client.json("/api/v1/risk"))["books"]["main"]
            return "proxies stand in for" in (book["hedge_blocked"] or "")

        await until(blocked_by_the_share)
        scrape = await client.scrape()
        assert (scrape.value("risk_in_doubt"), scrape.value("hedge_blocked")) == (1, 1)
        assert scrape.value("var_usd", **VAR) > 0


async def test_a_carry_trade_and_usdc_are_risk_factors_and_a_lost_peg_is_an_alarm():
    usdc = rescaled(stablecoin(minutes()["BTCUSDT"]), START + 120, 0.95)

    def prepare(exchange):
        exchange.account.trade(carry(1))
        exchange.account.coins["USDC"] = 100_000

    scenarios = {"depeg": {"horizon": "5m", "shocks": {"spot:USDCUSDT": "-10%"}}}
    async with (
        account(
            prepare,
            minutes() | {"USDCUSDT": usdc},
            scenarios=scenarios,
        ) as client,
    ):
        scrape = await client.when("volatility_ratio", symbol="USDCUSDT")
        scrape = await client.when("proxied_usd", lambda dollars: dollars == 0)
        assert scrape.value("stress_loss_usd", statistic="median") == pytest.approx(
            10_000, rel=0.01
        )
        assert scrape.value("var_usd", **VAR) < 100
        (model,) = (await client.json("/api/v1/risk"))["horizons"]
        assert model["anchors"] == {"spot:BTCUSDT": "BTCUSDT"}
        await play_to(client, START + 150)
        scrape = await client.when("alarm_active", kind="peg_lost", subject="spot:USDCUSDT")
        assert scrape.value("var_usd", **VAR) > 500


async def test_a_scenario_can_shock_an_accounts_usdt():
    market = minutes() | {"USDTUSD": stablecoin(minutes()["BTCUSDT"])}
    scenarios = {"tether": {"horizon": "5m", "shocks": {"spot:USDTUSD": "-3%"}}}
    async with account(None, market, scenarios=scenarios) as client:
        scrape = await client.when("stress_loss_usd", statistic="median")
        assert scrape.value("stress_loss_usd", statistic="median") == pytest.approx(3_000, rel=0.01)


async def test_a_split_rescales_history_and_flags_a_size_that_a_person_wrote():
    market = minutes() | {"SOLUSDT": rescaled(minutes()["SOLUSDT"], SPLIT, 0.1)}
    token = "a-token-of-enough-length"

    async def push(client, size):
        body = {"positions": [{"symbol": "SOLUSDT", "size": size}]}
        sent = await client.send(
            "PUT", "/api/v1/portfolios/main", body, Authorization=f"Bearer {token}"
        )
        assert sent[0] == 200

    settings = {
        "portfolios": {"main": {"equity_usd": 10_000}},
        "api": {"write_token": token},
        "risk": {"symbols": ["SOLUSDT"]},
    }
    async with desk(market, ready=False, **settings) as client:
        await push(client, 200)
        await client.when("var_usd", **VAR)
        await play_to(client, SPLIT - 30)
        before = await client.scrape()
        await play_to(client, SPLIT + 150)
        scrape = await client.when("positions_unsure")
        assert scrape.value("series_breaks", symbol="SOLUSDT", kind="split") == 1
        assert scrape.value("equity_usd") is None
        assert "10 for 1" in (await client.json("/api/v1/risk"))["books"]["main"]["unsure"]
        await push(client, 2_000)
        after = await client.when("risk_in_doubt", lambda doubt: not doubt)
        assert after.value("var_usd", **VAR) == pytest.approx(
            before.value("var_usd", **VAR), rel=0.4
        )
        assert after.value("equity_usd") == pytest.approx(before.value("equity_usd"), rel=0.05)
        assert not any(sample.value for sample in after.all("alarms_total"))


@pytest.mark.parametrize("ratio", [0.1, 2 / 3])
async def test_an_accounts_restated_position_waits_for_its_price(ratio):
    market = minutes() | {"SOLUSDT": rescaled(minutes()["SOLUSDT"], SPLIT, ratio)}
    async with account(lambda e: e.account.fill("linear", "SOLUSDT", 200), market) as client:
        await followed(client)
        await play_to(client, SPLIT - 120)
        before, exchange = await client.scrape(), client.exchange
        await exchange.split("SOLUSDT", ratio)

        async def unsure():
            return (await client.json("/api/v1/risk"))["books"]["main"]["unsure"] or ""

        async def is_waiting():
            return "restated" in await unsure()

        await until(is_waiting)
        held = before.value("gross_exposure_usd")
        assert (await client.scrape()).value("gross_exposure_usd") == pytest.approx(held, rel=0.02)
        await play_to(client, SPLIT + 150)
        after = await client.when("risk_in_doubt", lambda doubt: not doubt)
        assert after.value("gross_exposure_usd") == pytest.approx(held, rel=0.02)
        assert after.value("var_usd", **VAR) == pytest.approx(
            before.value("var_usd", **VAR), rel=0.4
        )
        assert not any(sample.value for sample in after.all("alarms_total"))
