import gzip
import json
import re
from pathlib import Path

import pytest

import tailwatch
from tailwatch.core.contracts import USDC, Contract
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
    found = Contract.of(key).listing
    assert (found.coin, found.currency, found.is_peg) == (coin, currency, False)
    assert found.expiry == (parse_time(expiry) if expiry else 0)


def test_stablecoins_are_pegs_and_other_names_say_nothing():
    assert all(
        Contract.of(key).listing.is_peg for key in (USDC, "USDEUSDT", "USDCUSD", "spot:USD1USDT")
    )
    assert not any(
        Contract.of(key).listing
        for key in ("CASH", "spot:ETHBTC", "option:BTC-27NOV26-81000-C-USDT")
    )


def test_names_agree_with_bybits_own_list(market_data):
    path = market_data / "bybit-captures/rest-instruments-info-linear.json.gz"
    rows = json.loads(gzip.decompress(path.read_bytes()))["result"]["list"]
    assert len(rows) > 500
    coins = {}
    for row in rows:
        found = Contract.of(row["symbol"]).listing
        assert bool(found.currency) == (row["settleCoin"] == "USDC"), row["symbol"]
        if row["contractType"] == "LinearFutures":
            assert 1000 * found.expiry == int(row["deliveryTime"])
        coins.setdefault(found.coin, set()).add(row["baseCoin"])
    assert max(map(len, coins.values())) == 1


@pytest.mark.parametrize(
    ("key", "settles", "notional", "value", "gain"),
    [
        ("BTCUSDT", "USDT", 500, 500, 100),
        ("BTCPERP", "USDC", 500, 500, 100),
        ("inverse:BTCUSD", "BTC", 1, 1, 0.25),
        ("option:BTC-27NOV26-81000-C", "USDC", 80_000, 500, 100),
    ],
)
def test_a_unit_has_a_notional_a_value_and_a_gain(key, settles, notional, value, gain):
    contract = Contract.of(key)
    assert (contract.key, contract.coin, contract.settlement_coin) == (key, "BTC", settles)
    assert contract.unit_notional({"BTCUSDT": 80_000} | {key: 500}) == notional
    assert (contract.unit_value(500), contract.unit_gain(400, 500)) == (value, gain)


def test_no_other_code_parses_or_builds_a_key():
    parsing = re.compile(
        r"""["'](spot|inverse|option|linear):(["'{])|\{[\w.]*category\}:"""
        r"""|(key|symbol)\.r?(partition|split)\(":"|[=!]= "inverse\""""
    )
    root = Path(tailwatch.__file__).parent
    # These read what people write, or play the exchange.
    exempt = ("core/contracts.py", "core/symbols.py", "simulator/")
    sources = {path.relative_to(root).as_posix(): path.read_text() for path in root.rglob("*.py")}
    assert parsing.search(sources["core/contracts.py"])
    found = [name for name, text in sources.items() if parsing.search(text)]
    assert [name for name in found if not name.startswith(exempt)] == []
