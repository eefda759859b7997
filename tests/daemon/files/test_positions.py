import gzip
import json
import random
import re

import pandas as pd
import pytest

from tailwatch.files.positions import load_history, read_holdings
from tailwatch.files.table import UNSTATED, Dialect
from tailwatch_engine import InputError
from tests.support.live import desk


def read(folder, text):
    (folder / "book.csv").write_text(text)
    return [(holding.key, holding.size) for holding in read_holdings(folder / "book.csv")]


@pytest.mark.parametrize(
    "text",
    [
        "symbol,size,category\nBTCUSDT,1.5,\nETHUSDT,-20,spot",
        "My book\n\nQty;Instrument;Side;Category\n1,5;btc/usdt;Long;\n20;ETH-USDT;SELL;Spot\n",
        "symbol,size,category\nBTCUSDT,1.5,\nSubtotal,,\nETHUSDT,-20,spot\nTOTAL,-18.5,\n",
    ],
)
def test_positions_are_read_as_people_write_them(tmp_path, text):
    assert read(tmp_path, text) == [("BTCUSDT", 1.5), ("spot:ETHUSDT", -20)]


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("", "has no header"),
        ("symbol,size\nBTCUSDT,1\nETH", "row 3: has 1 cells"),
        ("symbol,size\nBTCUSDT,1\nETHUSDT,", "row 3: size: is blank"),
        ("symbol,size,side\nBTCUSDT,-1,Buy", "row 2: the side 'Buy'"),
        ("symbol,size,sides\nBTCUSDT,1,2", "row 2: the sides '2' is not known"),
        ("symbol,size,category\nBTCUSDT,1,bond", "row 2: category"),
        ('symbol,size,note\nETHUSDT,-15,"core\nBTCUSDT,2,hedge\n', "row 2: a quote is not closed"),
        ('symbol,size,note\nETHUSDT,-15,"a\nBTCUSDT,2,b"\nSOLUSDT,1,c', "row 2: a quote is not"),
        ('symbol,size,"note\nBTCUSDT,2,hedge\n', "row 1: a quote is not closed"),
        ('symbol,size\nBTCUSDT,2\n"Total\nETHUSDT,2\n', "row 3: a quote is not closed"),
        ("symbol,size\n#BTCUSDT,2\n#ETHUSDT,3\n", "row 2: every position starts with #"),
        ("ticket,symbol,size\n#1,BTCUSDT,2\n#2,ETHU", "row 3: has 2 cells"),
        ("BTCUSDT,2\nsymbol,size\nETHUSDT,3\n", "row 1: is like a position, but is above"),
        ("symbol,size,entry\nBTCUSDT,2,\nETHUSDT,-1,500,\n", "row 3: has 4 cells"),
        ("symbol,size\nBTCUSD,0.5\n", "row 2: BTCUSD is inverse, so its size is whole dollars"),
        *(
            (f"symbol,size\nBTCUSDT,{size}\n", "row 2: size is .* not a number")
            for size in ("2 5", "2'5", "2_5", "2$5", "1234 567", "2. 5", "1 50", "0 500")
        ),
    ],
)
def test_a_bad_or_half_written_file_is_refused_with_its_cause(tmp_path, text, fault):
    with pytest.raises(InputError, match=rf"book\.csv.*{fault}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "raw",
    [
        b"ticket,symbol,size\n#1041,ETHUSDT,-1500\n#1042,BTCUSDT,2\n",
        b"#,symbol,size\n# 1,ETHUSDT,-1 500\n2,BTCUSDT,2\n",
        b"# symbol,size\nETHUSDT,-1'500\n# SOLUSDT,9\nBTCUSDT,2\n",
        b'symbol,size,note\nETHUSDT,-1500,"core,\nsince 2024"\nBTCUSDT,2,a 5" disk\n',
        "symbol;size;note\nETHUSDT;-1500;Société\nBTCUSDT;2;5 €\n".encode("cp1252"),
        "symbol,size\nETHUSDT,-1500\nBTCUSDT,2\n".encode("utf-32"),
    ],
)
def test_no_row_is_lost(tmp_path, raw):
    (path := tmp_path / "book.csv").write_bytes(raw)
    assert [(h.key, h.size) for h in read_holdings(path)] == [("ETHUSDT", -1500), ("BTCUSDT", 2)]


def test_a_side_in_an_unknown_code_page_is_not_taken_for_long(tmp_path):
    (path := tmp_path / "book.csv").write_bytes("symbol,size,вид\nETHUSDT,1,шорт".encode("cp1251"))
    with pytest.raises(InputError, match=r"row 2: .* save the file as UTF-8"):
        read_holdings(path)


@pytest.mark.parametrize("seed", range(5))
def test_each_row_is_used_or_named(tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "book.csv"
    kinds = ["#{n},BTCUSDT,{n}", "a,ETHUSDT,-{n}", "# sold {n}, see Ann", "Total,,{n}", ",Sum,{n}"]
    rows = [rng.choice([*kinds, "ticket,symbol,size"]).format(n=n) for n in range(3, 23)]
    path.write_text("\n".join(["My book", "ticket,symbol,size", *rows]))
    reading = load_history(path, UNSTATED)
    used = [int(abs(holding.size)) for holding in reading.found[None]]
    passed = " ".join(re.findall(r"passed over rows? ([^:]*)", " ".join(reading.notes.warnings)))
    assert sorted([*used, *map(int, re.findall(r"\d+", passed))]) == [1, *range(3, 23)]
    assert used == [n for n, row in enumerate(rows, 3) if "USDT" in row]


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("symbol,size\nBTCUSD,-50000", "inverse:BTCUSD"),
        ("symbol,size\nDOTUSD,-50000", "inverse:DOTUSD"),
        ("symbol,size,type\nETHUSDH26,-50000,future", "inverse:ETHUSDH26"),
        ("symbol,size\nBYBIT:BTCUSD.P,-50000", "inverse:BTCUSD"),
        ("symbol,size\nBTCUSD-INVERSE.BYBIT,-50000", "inverse:BTCUSD"),
        ("symbol,size,category\nBTCUSD,-50000,linear", "BTCUSD"),
        ("symbol,size\nBTC-USD,-50000", "BTCUSD"),
        ("symbol,size\nBTCFDUSD,-50000", "BTCFDUSD"),
        ('{"category": "spot", "list": [{"symbol": "BTCUSDT", "size": -50000}]}', "spot:BTCUSDT"),
    ],
)
def test_the_symbol_and_the_reply_settle_the_unit(tmp_path, text, key):
    assert read(tmp_path, text) == [(key, -50_000)]


@pytest.mark.parametrize("text", ["[]", '{"retCode": 0, "result": {"list": []}}'])
def test_a_dump_of_no_positions_is_flat_and_a_failed_reply_is_not(tmp_path, text):
    assert read(tmp_path, text) == []
    with pytest.raises(InputError, match="not an array of rows"):
        read(tmp_path, '{"retCode": 10006, "result": {"list": []}}')


CONTRACTS = {
    "ETHUSDT": "ETH/USDT:USDT",
    "BTCPERP": "BTC/USDC:USDC",
    "inverse:BTCUSD": "BTC/USD:BTC",
    "inverse:BTCUSDU26": "BTC/USD:BTC-260925",
    "BTCUSDT-04SEP26": "BTC/USDT:USDT-260904",
    "option:BTC-4SEP26-81000-C-USDT": "BTC/USDT:USDT-260904-81000-C",
    "option:ETH-25SEP26-3000-P": "ETH/USDC:USDC-260925-3000-P",
}


@pytest.fixture(scope="module")
def dumps():
    """One account as Bybit lists it, and as ccxt does. ETHUSDT is held both ways."""
    import ccxt

    exchange, rows, parsed = ccxt.bybit(), [], []
    for n, key in enumerate([*CONTRACTS, "ETHUSDT"]):
        side = "Sell" if n % 2 else "Buy"
        row = {"symbol": key.split(":")[-1], "side": side, "size": str(n + 1), "avgPrice": "90"}
        row |= {
            "positionIdx": (1 + n % 2) * (key == "ETHUSDT"),
            "markPrice": "91",
            "leverage": "10",
        }
        row |= {"autoAddMargin": n % 2, "isReduceOnly": n == 2, "positionStatus": "Normal"}
        rows.append(row | {"createdTime": str(1_767_000_000_000 + 10**7 * n)})
        market = {"symbol": CONTRACTS[key], "contractSize": 1, "inverse": "inverse" in key}
        parsed.append(exchange.parse_position(rows[-1], exchange.safe_market_structure(market)))
    return {"Bybit": rows, "ccxt": parsed}


SAVES = {
    "JSON": json.dumps,
    "CSV": lambda rows: pd.DataFrame(rows).to_csv(),
    "flattened": lambda rows: pd.json_normalize(rows).to_csv(index=False),
}


@pytest.mark.parametrize("save", SAVES)
@pytest.mark.parametrize("source", ["Bybit", "ccxt"])
def test_a_dump_is_one_book_in_each_kind_of_contract(tmp_path, dumps, source, save):
    book = [(key, (n + 1) * (-1) ** n) for n, key in enumerate([*CONTRACTS, "ETHUSDT"])]
    assert read(tmp_path, SAVES[save](dumps[source])) == book
    found = load_history(tmp_path / "book.csv", UNSTATED).found
    assert [(holding.key, holding.size) for holding in found[None]] == book


def test_rows_with_times_are_a_history_if_a_position_recurs_or_the_user_says_so(tmp_path):
    rows = "time,symbol,size\n2025-01-01,BTCUSDT,1\n2025-01-02,{},-2\n"
    (path := tmp_path / "book.csv").write_text(rows.format("ETHUSDT"))
    assert "--columns time=time" in load_history(path, UNSTATED).notes.warnings[0]
    assert len(load_history(path, Dialect(columns={"time": "time"})).found) == 2
    path.write_text(rows.format("BTCUSDT"))
    assert len(load_history(path, UNSTATED).found) == 2
    assert len(load_history(path, Dialect(columns={"ignore": "time"})).found[None]) == 2


@pytest.mark.parametrize(
    ("raw", "fault"),
    [
        (lambda: b"symbol,size\n" + b"X,1\n" * 2_000_000, "over 20,000 rows"),
        (lambda: gzip.compress(b"0" * 2**20) * 2_000, "over 16,777,216 bytes"),
        (lambda: b"symbol,size" + b"," * 600, "over 500 columns"),
        (lambda: json.dumps([{"symbol": "X", "size": 1}] * 20_001).encode(), "over 20,000 rows"),
    ],
    ids=["rows", "bomb", "columns", "JSON"],
)
def test_a_file_past_a_limit_is_refused_before_its_rows_are_read(tmp_path, raw, fault):
    (path := tmp_path / "book.csv").write_bytes(raw())
    with pytest.raises(InputError, match=fault):
        read_holdings(path)
    with pytest.raises(InputError, match="holds over"):
        load_history(path, UNSTATED)


async def test_a_watched_file_brings_a_new_symbol_and_a_bad_one_changes_nothing(tmp_path):
    (path := tmp_path / "book.csv").write_text("symbol,Menge\nBTCUSDT,1\n")
    main = {"file": path, "columns": {"size": "Menge"}}
    books = {"main": main, "other": {"positions": [{"symbol": "BTCUSDT", "size": 1}]}}
    async with desk(portfolios=books) as client:
        path.write_text("symbol,Menge\nBTCUSDT,1\nSOLUSDT,-100\n")
        loading = await client.when("risk_unavailable", portfolio="main", reason="loading")
        assert loading.all("var_usd", portfolio="other")
        await client.when("exposure_usd", symbol="SOLUSDT")
        path.write_text("symbol,Menge\nBTCUSDT,9\nSOLU")
        refused = await client.when("positions_fault", portfolio="main")
        assert "row 3" in (await client.json("/api/v1/risk"))["books"]["main"]["fault"]
    assert refused.value("exposure_usd", symbol="SOLUSDT") == pytest.approx(
        -100 * refused.value("price_usd", symbol="SOLUSDT")
    )
    assert refused.value("feed_reconnects_total") == 0
