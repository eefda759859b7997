"""Margin, closing costs and their limits, with the whole daemon."""

import pytest

from tailwatch.simulator.account import AccountChoices
from tailwatch.simulator.market_data import LEVEL_DOLLARS, LEVELS
from tailwatch.simulator.synthetic import START
from tests.support.accounts import KEYS, followed
from tests.support.live import desk, until
from tests.support.site import site

LIMITS = [
    {"measure": "margin_rate", "max_ratio": 0.6},
    {"measure": "margin_left", "scenario": "up", "min_usd": 0},
    {"measure": "liquidation_chance", "horizon": "5m", "max_ratio": 0.01},
]
MAIN = {"portfolio": "main"}


def short_beside_coins_that_are_not_collateral(exchange):
    exchange.speed, account = 0, exchange.account
    account.fill("linear", "BTCUSDT", -10)
    account.coins |= {"USDT": 9_000, "BTC": 10}
    account.margin.not_collateral = {"BTC"}


async def ticking(exchange):
    """Frames flow, and no price moves."""
    for symbol in ("BTCUSDT", "ETHUSDT"):
        await exchange.send_mark(symbol, exchange.account.price(symbol))


async def margin_of(client, name="main"):
    return (await client.json("/api/v1/risk"))["books"][name]["margin"]


async def names_the_failure(client, name, figure):
    return "10016" in (await margin_of(client, name))["unknown"][figure]


async def test_an_account_that_a_rise_liquidates_is_shown_so_until_it_is():
    async with desk(
        prepare=short_beside_coins_that_are_not_collateral,
        ready=False,
        accounts={"a": KEYS},
        portfolios={"main": {"account": "a", "limits": LIMITS}},
        scenarios={"up": {"horizon": "5m", "shocks": {"BTCUSDT": "5%"}}},
        bybit={"stale_after": "5m"},
    ) as client:
        exchange, account = client.exchange, client.exchange.account

        async def when(name, test=lambda _: True, **labels):
            async def passing():
                await ticking(exchange)
                value = (scrape := await client.scrape()).value(name, **labels)
                return value is not None and test(value) and scrape

            return await until(passing)

        await when("margin_gap_usd")
        await when("close_cost_usd")
        scrape = await when("liquidation_move_ratio", direction="up")
        totals, value = account.margin.totals(account), 10 * account.price("BTCUSDT")
        assert scrape.value("equity_usd") == pytest.approx(totals.equity)
        assert scrape.value("margin_rate_ratio") == pytest.approx(totals.maintenance / 9_000)
        assert scrape.value("margin_gap_usd") == pytest.approx(0, abs=0.01)
        assert scrape.value("funding_usd") == pytest.approx(-3e-4 * value)
        slippage = value**2 / LEVEL_DOLLARS * 1e-4 / 2
        assert scrape.value("close_cost_usd") == pytest.approx(slippage + 55e-5 * value, rel=0.01)
        assert scrape.value("limit_use_ratio", measure="margin_left") > 1
        assert scrape.value("limit_use_ratio", measure="margin_rate") < 1
        assert scrape.all("liquidation_move_ratio", direction="down") == []

        def free_at(move):
            exchange.faults.mark_gaps["BTCUSDT"] = move
            totals = account.margin.totals(account)
            return totals.balance - totals.maintenance

        left, move = (
            scrape.value("stress_margin_left_usd", statistic="median"),
            scrape.value("liquidation_move_ratio"),
        )
        assert (left, 0) == pytest.approx((free_at(0.05), free_at(move)), abs=1)
        free_at(0)

        trades = {"portfolio": "main", "trades": [{"symbol": "BTCUSDT", "size": 10}]}
        answer = (await client.send("POST", "/api/v1/what-if", trades))[1]
        assert answer["margin_before"]["left"]["up"]["median"] == pytest.approx(left, abs=1)
        assert answer["margin_after"]["now"]["maintenance"] == pytest.approx(0, abs=0.01)
        cost = slippage + 55e-5 * value
        assert answer["margin_after"]["left"]["up"]["p95"] == pytest.approx(9_000 - cost)

        # Only the mark moves, and no trade does.
        free = free_at(0.9 * move)
        await when("free_margin_usd", lambda usd: abs(usd - free) < 1)
        scrape = await when("limit_use_ratio", lambda use: use > 1, measure="liquidation_chance")
        assert min(each.value for each in scrape.all("limit_use_ratio")) > 1
        await exchange.advance_to(START)
        assert not account.liquidations
        free_at(1.1 * move)
        await exchange.advance_to(START)
        assert account.liquidations
        await when("margin_rate_ratio", lambda rate: rate == 0)
    books = {url for _, url in exchange.rest.requests if "orderbook" in url}
    assert books == {"/v5/market/orderbook?category=linear&symbol=BTCUSDT&limit=1000"}


async def test_a_failing_endpoint_costs_only_its_figure_and_stored_tiers_serve(tmp_path):
    btc, eth = {"symbol": "BTCUSDT", "size": 200}, {"symbol": "ETHUSDT", "size": 1}
    async with site(tmp_path) as place:
        faults = place.exchange.faults
        faults.failing_urls = "orderbook?category=linear&symbol=ETH"
        books = {"main": {"positions": [btc], "equity_usd": 1e6}, "eth": {"positions": [eth]}}
        await place.start(portfolios=books)
        await place.when("close_cost_usd", **MAIN)
        scrape = await place.when("maintenance_margin_usd", **MAIN)
        value = 200 * scrape.value("price_usd", symbol="BTCUSDT")
        needed = 0.01 * value - 15_370 + 55e-5 * value
        assert scrape.value("maintenance_margin_usd") == pytest.approx(needed, rel=0.01)
        beyond = scrape.value("close_beyond_book_usd")
        assert beyond == pytest.approx(value - LEVELS * LEVEL_DOLLARS, rel=0.02)
        assert scrape.value("margin_approximate") == 0
        await place.when("funding_usd", portfolio="eth")
        await place.when("funding_usd", **MAIN)
        await until(lambda: names_the_failure(place, "eth", "close_cost"))

        await place.push("eth", positions=[eth])  # its answer shows that all is on the disk
        await place.kill()
        faults.failing_urls = "risk-limit"
        place.exchange.rest.requests.clear()
        books["sol"] = {"positions": [{"symbol": "SOLUSDT", "size": 1}], "equity_usd": 1e3}
        await place.start(portfolios=books)

        async def renewal_has_failed():
            return "cannot be renewed" in str((await margin_of(place))["caveats"])

        await place.when("maintenance_margin_usd", **MAIN)
        await until(renewal_has_failed)
        scrape = await place.when("margin_approximate", **MAIN)
        assert scrape.value("maintenance_margin_usd") == pytest.approx(needed, rel=0.01)
        assert scrape.all("var_usd", portfolio="sol")
        await until(lambda: names_the_failure(place, "sol", "margin"))
        assert "cannot be renewed" in (await margin_of(place))["caveats"][0]
        # Stored tiers wait for their turn, though that contract comes first in the settings.
        assert "SOL" in next(url for _, url in place.exchange.rest.requests if "risk-limit" in url)


async def test_a_new_mode_serves_at_once_and_a_mark_that_disagrees_is_doubted():
    def prepare(exchange):
        exchange.account.fill("linear", "BTCUSDT", 1)
        exchange.account.margin.mode = "PORTFOLIO_MARGIN"

    async def has_mode(mode):
        return (await margin_of(client))["margin"]["mode"] == mode

    portfolios = {"main": {"account": "a"}}
    accounts = {"a": KEYS | {"max_lag": "3s"}}
    async with desk(prepare=prepare, accounts=accounts, portfolios=portfolios) as client:
        exchange, account = client.exchange, client.exchange.account
        await followed(client)
        await until(lambda: has_mode("portfolio"))
        await exchange.tell(account.choose(AccountChoices(margin_mode="REGULAR_MARGIN")))
        await until(lambda: has_mode("cross"))
        await followed(client)

        def tenfold(frame):
            if frame.get("topic") == "tickers.BTCUSDT" and "markPrice" in frame["data"]:
                frame["data"]["markPrice"] = str(10 * float(frame["data"]["markPrice"]))
            return [frame]

        exchange.faults.tamper = tenfold
        scrape = await client.when("risk_in_doubt")
        rate = account.margin.rate(account)
        assert scrape.value("margin_rate_ratio") == pytest.approx(rate, rel=0.05)
        assert "BTCUSDT is marked at" in (await margin_of(client))["caveats"][0]
