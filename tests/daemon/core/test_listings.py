import gzip
import json

import pytest

from tailwatch.core.listings import USDC, listing_of
from tailwatch_engine.core.times import parse_time


@pytest.mark.parametrize(
    ("key", "coin", "currency", "expiry"),
    [
        ("spot:BTCUSDC", "BTC", USDC, None),
        ("inverse:BTCUSD", "BTC", "", None),
        ("inverse:ETHUSDH27", "ETH", "", "2027-03-26T08:00"),
        ("BTC-5JUN26", "BTC", USDC, "2026-06-05T08:00"),
        ("1000PEPEUSDT", "PEPE", "", None),
        ("SHIB1000PERP", "SHIB", USDC, None),
        ("1INCHUSDT", "1INCH", "", None),
        ("spot:STETHUSDT", "ETH", "", None),
    ],
)
def test_a_name_gives_its_coin_currency_and_expiry(key, coin, currency, expiry):
    found = listing_of(key)
    assert (found.coin, found.currency, found.is_peg) == (coin, currency, False)
    assert found.expiry == (parse_time(expiry) if expiry else 0)


def test_stablecoins_are_pegs_and_other_names_say_nothing():
    assert all(listing_of(key).is_peg for key in (USDC, "USDEUSDT", "USDCUSD", "spot:USD1USDT"))
    assert not any(map(listing_of, ("CASH", "spot:ETHBTC", "option:BTC-27NOV26-81000-C-USDT")))


def test_names_agree_with_bybits_own_list(market_data):
    path = market_data / "bybit-captures/rest-instruments-info-linear.json.gz"
    rows = json.loads(gzip.decompress(path.read_bytes()))["result"]["list"]
    assert len(rows) > 500
    coins = {}
    for row in rows:
        found = listing_of(row["symbol"])
        assert bool(found.currency) == (row["settleCoin"] == "USDC"), row["symbol"]
        if row["contractType"] == "LinearFutures":
            assert 1000 * found.expiry == int(row["deliveryTime"])
        coins.setdefault(found.coin, set()).add(row["baseCoin"])
    assert max(map(len, coins.values())) == 1
