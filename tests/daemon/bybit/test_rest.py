import aiohttp
import pytest

from tailwatch.bybit.rest import Rest, RestError
from tailwatch.simulator.synthetic import START
from tests.support.exchange import Exchange
from tests.support.markets import minutes


@pytest.fixture
async def pair():
    market = minutes() | {f"COIN{n}USDT": minutes()["BTCUSDT"] for n in range(1_100)}
    async with (
        Exchange(market, START + 30).serving() as exchange,
        aiohttp.ClientSession() as session,
    ):
        yield exchange, Rest(session, exchange.urls["rest_url"], 20)


async def test_history_is_paged_without_a_gap_or_a_repeat_and_within_the_rate(pair):
    exchange, rest = pair
    pages = [
        page async for page, _ in rest.kline_pages("ETHUSDT", 60, START - 2_500 * 60, START + 30)
    ]
    assert [len(page) for page in pages] == [1_000, 1_000, 501]
    closes = [candle.close for page in reversed(pages) for candle in page]
    assert closes[:-1] == minutes()["ETHUSDT"].between(START - 2_500 * 60, START).close.tolist()
    assert exchange.rest.requests[-1][0] - exchange.rest.requests[0][0] > 1 / 20


async def test_instruments_follow_the_cursor(pair):
    assert len(await pair[1].instruments("linear")) == 1_103


async def test_half_a_list_is_never_returned(pair):
    exchange, rest = pair
    exchange.faults.rest_statuses.extend([200, 502])
    with pytest.raises(RestError, match="HTTP 502"):
        await rest.instruments("linear")


async def test_an_error_code_is_reported(pair):
    with pytest.raises(RestError, match=r"10001: .*Symbol Is Invalid"):
        await anext(pair[1].kline_pages("NOPE", 60, START, START))


async def test_a_403_pauses_every_request_and_names_both_causes(pair):
    exchange, rest = pair
    exchange.faults.rest_statuses.append(403)
    for _ in range(3):
        with pytest.raises(RestError, match=r"rate limit.*region"):
            await rest.instruments("spot")
    assert len(exchange.rest.requests) == 1
