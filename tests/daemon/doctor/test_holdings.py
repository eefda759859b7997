from tailwatch.simulator.account import AccountChoices
from tailwatch_engine.core.times import DAY
from tests.support.doctor import ACCOUNT, holding


async def test_each_holding_is_told_how_it_will_be_modelled(venue):
    held = "BTCUSDT", "spot:BTCUSDT", "spot:USDCUSDT", "YOUNGUSDT", "NEWUSDT", venue.put
    found = await venue.examine(**holding(*held, equity_usd=200_000))
    told = {f.name: f.detail for f in found.findings if f.section == "Portfolio main"}
    assert told.pop("margin").startswith("it needs $")
    assert told == {
        "BTCUSDT": "long 1; own model",
        "spot:BTCUSDT": "long 1; spread to BTCUSDT",
        "spot:USDCUSDT": "long 1; peg",
        "YOUNGUSDT": "long 1; own model",
        "NEWUSDT": "long 1; proxy as a wild small coin",
        f"option:{venue.put}": "long 1; option, repriced on BTCUSDT",
    }
    assert found["Symbols/NEWUSDT"].startswith("warning: it has too little history for 5m")
    assert found.diagnosis.is_well


async def test_each_bad_symbol_fails_alone(venue):
    venue.faults.broken_history.add("SOLUSDT")
    venue.faults.delivery_times["ETHUSDT"] = int(venue.exchange.now) + DAY
    found = await venue.examine(**holding("BTCUSDT", "BTCUSTD", "SOLUSDT", "ETHUSDT"))
    assert "failed: Bybit lists no linear symbol BTCUSTD; did you mean" in found["Symbols/BTCUSTD"]
    assert "will have no figures" in found["Portfolio main/BTCUSTD"]
    assert found["Symbols/SOLUSDT"].startswith("failed: /v5/market/kline: Bybit answered 10001")
    assert found["Symbols/ETHUSDT"].startswith("warning: it stops trading at")
    assert found["Portfolio main/BTCUSDT"] == "ok: long 1; own model"


async def test_a_horizon_with_no_history_is_warned_of_and_no_history_at_all_fails(venue):
    some = await venue.examine(risk={"horizons": ["5m", "24h"]})
    assert "warning: it has too little history for 24h" in some["Symbols/BTCUSDT"]
    assert (await venue.examine(risk={"horizons": ["24h"]})).amiss == {"BTCUSDT": "failed"}


async def test_an_accounts_unlisted_coin_gets_a_proxy_and_too_much_of_it_is_warned_of(venue):
    venue.account.choose(AccountChoices(coins={"AIRDROP": 500}))
    found = await venue.examine(**ACCOUNT)
    assert found.amiss == {"spot:AIRDROPUSDT": "warning", "proxies": "warning"}


async def test_options_are_compared_with_bybits_marks(venue):
    wrong, blank, unlisted = (venue.put.replace("85000", k) for k in ("90000", "95000", "85001"))
    for name in (venue.put, wrong, blank):
        venue.account.fill("option", name, 1)  # so that the chain lists it
    venue.faults.refused.add(f"tickers.{unlisted}")
    venue.faults.option_fields |= {wrong: {"markPrice": "9"}, blank: {"markIv": ""}}
    found = await venue.examine(**holding(venue.put, wrong, blank, unlisted, "BTC-3JAN20-9000-C"))
    assert found[venue.put].startswith("ok: our mark is $")
    assert "and Bybit's $9.00" in found[wrong]
    assert found.amiss == {
        "option stream": "failed",
        wrong: "failed",
        blank: "warning",
        unlisted: "failed",
        "BTC-3JAN20-9000-C": "warning",
    }


async def test_a_replayed_period_needs_prices(venue):
    past = {"replay": "2020-03-12T00:00Z/2020-03-13T00:00Z", "horizon": "5m"}
    assert (await venue.examine(scenarios={"covid": past})).amiss == {"scenario covid": "warning"}
