import pytest

from tests.support.live import desk

LIMIT = {"measure": "var", "horizon": "5m", "confidence": 0.99, "max_equity_share": 0.5}


def btc(size):
    return [{"symbol": "BTCUSDT", "size": size}]


async def test_losses_are_carried_through_trades_until_equity_is_stated_anew():
    book = {"positions": btc(5), "equity_usd": 50_000, "maintenance_margin_usd": 5_000}

    async def push(size, **more):
        body = {"positions": btc(size), **more}
        await client.send("PUT", "/api/v1/portfolios/main", body, Authorization="Bearer t")
        return await client.when("gross_exposure_usd", lambda usd: abs(usd - size * price) < 1)

    async def move(factor):
        for _ in range(4):
            exchange.now += 0.01
            await exchange.send_mark("BTCUSDT", price * factor)
            await exchange.send_trades("BTCUSDT", [(exchange.now, price * factor)])
        await client.when("price_usd", lambda now: abs(now - price * factor) < 0.01)
        return price * factor

    async with desk(
        portfolios={"main": book | {"limits": [LIMIT]}},
        api={"write_token": "t"},
        bybit={"stale_after": "5m"},
    ) as client:
        exchange = client.exchange
        exchange.speed, price = 0, 90_000
        price = await move(1)
        await push(5, equity_usd=60_000)
        price = await move(0.9)
        lost = 5 * 9_000
        scrape = await push(4.999)
        assert scrape.value("free_margin_usd") == pytest.approx(55_000 - lost)
        assert scrape.value("limit_usd") == pytest.approx(0.5 * (60_000 - lost))
        price = await move(0.99)
        lost += 4.999 * 810
        assert (await push(0)).value("equity_usd") == pytest.approx(60_000 - lost)
        assert (await push(1, equity_usd=70_000)).value("free_margin_usd") == pytest.approx(65_000)
