import pytest

from tailwatch.simulator.account import AccountChoices
from tailwatch.simulator.margin import OpenOrder
from tailwatch_engine.core.times import DAY
from tests.support.accounts import KEYS
from tests.support.doctor import ACCOUNT, refusing

WALLET = "/v5/account/wallet-balance"


def trade(venue):
    venue.account.choose(AccountChoices(coins={"USDC": 5_000}))
    for leg in (("spot", "BTCUSDT", 0.5), ("linear", "BTCUSDT", -2), ("option", venue.put, -1)):
        venue.account.fill(*leg)


@pytest.mark.parametrize(
    ("mode", "amiss"),
    [("REGULAR_MARGIN", {}), ("ISOLATED_MARGIN", {}), ("PORTFOLIO_MARGIN", {"margin": "warning"})],
)
async def test_a_sound_account_agrees_with_the_exchange_in_each_mode(venue, mode, amiss):
    venue.account.choose(AccountChoices(margin_mode=mode))
    trade(venue)
    found = await venue.examine(**ACCOUNT)
    assert (found.amiss, found.diagnosis.is_well) == (amiss, True)
    assert found["equity"].startswith("ok: ours is $10")
    assert found["margin mode"] == f"ok: {mode.removesuffix('_MARGIN').lower()}".replace(
        "regular", "cross"
    )
    assert {f.name for f in found.findings if f.section == "Streams"} == {
        f"{category} stream" for category in ("linear", "spot", "option")
    }


@pytest.mark.parametrize(
    ("total", "more", "amiss"),
    [
        ("totalEquity", 5_000, {"equity": "failed"}),
        ("totalMarginBalance", -5_000, {"margin balance": "failed"}),
        ("totalMaintenanceMargin", 5_000, {"maintenance margin": "failed"}),
        ("totalMaintenanceMargin", 1_000, {"maintenance margin": "warning"}),
    ],
)
async def test_each_figure_is_compared_with_bybits_own(venue, total, more, amiss):
    def misstate(body):
        wallet = body["result"]["list"][0]
        wallet[total] = str(float(wallet[total]) + more)

    trade(venue)
    venue.edits[WALLET] = misstate
    # Its rate, or its coins, then disagree with that total. Our own balance bears its rate out.
    doubted = {} if total == "totalMarginBalance" else {"Bybit's figures": "failed"}
    assert (await venue.examine(**ACCOUNT)).amiss == amiss | doubted


async def test_a_key_with_too_many_rights_and_little_time_left_is_warned_of(venue):
    venue.account.read_only, venue.account.key_expires = False, venue.exchange.now + 3 * DAY
    rights = {"permissions": {"Wallet": ["AccountTransfer", "Withdraw"]}}
    venue.edits["/v5/user/query-api"] = lambda body: body["result"].update(rights)
    found = await venue.examine(**ACCOUNT)
    assert found["key"].startswith("warning: it can trade and withdraw")
    assert found["key's expiry"].startswith("warning: it expires in 3.0 days")


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"api_key": "another-key"}, "is for this network"),
        ({"api_secret": "another-secret"}, "Check api_secret"),
        ({"api_secret": "simulated-secret\n"}, "a line break"),
        ({"api_key": "PASTE_HERE"}, "has not been filled in"),
    ],
)
async def test_a_bad_key_costs_only_its_own_account(venue, keys, said):
    venue.exchange.open_account("other")
    accounts = {"desk": KEYS | keys, "b": {"api_key": "other-key", "api_secret": "other-secret"}}
    portfolios = {"main": {"account": "desk"}, "second": {"account": "b"}}
    found = await venue.examine(accounts=accounts, portfolios=portfolios)
    assert found["Account desk/key"].startswith("failed")
    assert said in found["Account desk/key"]
    assert found["Portfolio main/holdings and margin"].startswith("skipped")
    assert found["Portfolio second/equity"].startswith("ok")
    assert "simulated-key" not in str(found.findings)


async def test_the_endpoints_that_demo_trading_lacks_are_only_warnings(venue):
    trade(venue)
    lacking = "user/query-api", "account/fee-rate", "spot-margin-trade/collateral"
    for path in lacking:
        venue.answers[f"/v5/{path}"] = refusing(10032, "Demo trading are not supported.")
    found = await venue.examine(**ACCOUNT)
    assert found.amiss == dict.fromkeys(
        ("key", "fees and loan rates", "margin tiers", "margin"), "warning"
    )


async def test_a_reply_of_another_shape_is_named_by_its_field(venue):
    def rename(body):
        for row in body["result"]["list"]:
            row["mark"] = row.pop("markPrice")

    trade(venue)
    venue.edits["/v5/position/list"] = rename
    venue.edits["/v5/market/orderbook"] = lambda body: body["result"].update(b={})
    found = await venue.examine(**ACCOUNT)
    assert found["/v5/position/list"].startswith("failed: it lacks markPrice")
    assert "got `object` - at `$.b`" in found["/v5/market/orderbook"]


async def test_a_wallet_without_totals_is_not_taken_for_isolated_margin(venue):
    venue.edits[WALLET] = lambda body: body["result"]["list"][0].pop("totalMarginBalance")
    assert "reads as isolated" in (await venue.examine(**ACCOUNT))["margin"]


async def test_open_orders_and_the_transaction_log_are_read(venue):
    order = OpenOrder("linear", "BTCUSDT", "Buy", 0.001, 0.9 * venue.account.price("BTCUSDT"))
    venue.account.choose(AccountChoices(orders=[order] * 60))  # over a page
    found = await venue.examine(**ACCOUNT)
    assert found["open orders"] == "ok: read 60 rows"
    assert found["transaction log"].startswith("ok: read")


@pytest.mark.parametrize(
    ("name", "path"),
    [("open orders", "/v5/order/realtime"), ("transaction log", "/v5/account/transaction-log")],
)
async def test_a_refusal_of_orders_or_of_the_transaction_log_is_a_warning(venue, name, path):
    venue.answers[path] = refusing(10005, "Permission denied")
    found = await venue.examine(**ACCOUNT)
    assert found.amiss == {name: "warning"}
    assert "let the key read" in found[name]
