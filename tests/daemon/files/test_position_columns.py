"""A column that might change a position is understood, or the file is refused."""

import re

import pytest

from tailwatch.files.positions import load_history, read_holdings
from tailwatch.files.table import UNSTATED, Dialect
from tailwatch_engine import InputError

BOOK = [("ETHUSDT", -1500), ("BTCUSDT", 2)]


def read(folder, text, name="book.csv"):
    (folder / name).write_text(text)
    return [(holding.key, holding.size) for holding in read_holdings(folder / name) if holding.size]


def beside(name, short, long, size="1500"):
    return f"symbol,size,{name}\nETHUSDT,{size},{short}\nBTCUSDT,2,{long}\n"


SAME = [
    beside("Buy/Sell", "Sell", "Buy"),
    beside("L/S", "S", "L"),
    beside("Type", "SHORT", "LONG"),
    beside("Position", "Short 10x", "Open Long"),
    beside("way", "S", "B"),
    beside("", "sold", "bought"),
    beside("Richtung", "Verkauf", "Kauf"),
    beside("方向", "空", "多"),
    beside("sign", "-1.0", "1.0"),
    beside("sense", "-", "+"),
    beside("is_short", "TRUE", "FALSE"),
    beside("isLong", "0", "1"),
    beside("positionIdx", "2", "1"),
    beside("positionSide", "BOTH", "BOTH", "-1500"),
    beside("side,posSide", "Sell,short", "Buy,net"),
    beside("qty", "1500", "2", "-1500"),
    beside("multiplier", "1", "1.0", "-1500"),
    beside("unit", "ETH", "coin", "-1500"),
    beside("note", "long story", "short of time", "-1500"),
    beside("leverage,marginRatio,status", "10,0.1,open", "1,0.2,open", "-1500"),
    beside("colour", "red", "blue", "(1500)"),
    beside("entry_price", '"2,500.50"', "99000", '"-1,500"'),
    "positionIdx,symbol,side,size,avgPrice\n2,ETHUSDT,Sell,1500,9\n1,ETHUSDT,,0,0\n0,BTCUSDT,Buy,2,9",
    'Contract,Qty,L/S\nETHUSDT,"1,500.00",Short\nBTCUSDT,2,Long\n',
    "Contracts,Qty,Direction\nETHUSDT,1500,Short\nBTCUSDT,2,Long\n",
    "symbol,side,contracts,contractSize\nETH/USDT:USDT,short,15000,0.1\nBTCUSDT,long,2,1\n",
    "trading_pair,position_side,amount\nETH-USDT,PositionSide.SHORT,1500\nBTC-USDT,LONG,2\n",
    "pair,is_open,amount,stake_amount,is_short,profit_ratio,amount_precision,enter_tag\n"
    "ETH/USDT:USDT,True,1500,9,True,0.2,0.01,dip\nBTC/USDT:USDT,True,2,9,False,0.1,0.001,dip\n",
    beside("side,watched,verified", "Sell,true,0", "Buy,false,1"),
    beside("watched", "true", "false", "-1500"),
    ",symbol,size\n0,ETHUSDT,-1500\n1,BTCUSDT,2\n",
    "symbol;size;entry_price\nETHUSDT;-1.500;2.500,50\nBTCUSDT;2;99.000,00\n",
    "symbol\tsize\tvalue\nETHUSDT\t1.500-\t3.750.000\nBTCUSDT\t2\t198.000\n",
    "symbol;size;fee\nETHUSDT;-1500;0,125\nBTCUSDT;2,000;0\n",
    "symbol;size;fee\nETHUSDT;-1500;0.125\nBTCUSDT;2.000;0\n",
    "Symbol,Position,Position\n,Size,Side\nETHUSDT,1500,Sell\nBTCUSDT,2,Buy\n",
    "symbol,size,entry\n,(coins),\nETHUSDT,-1500,\nBTCUSDT,2,\n",
    "desk,symbol,size\nTotal Return,ETHUSDT,-1500\nA,ETHUSDT Total,-1500\nA,BTCUSDT,2\nSum,,x\n",
    "symbol,size,side\nETHUSDT,1500,Sell\nBTCUSDT,2,Buy\nGrand Total,1502\n",
    "symbol,size\nETHUSDT,-1500\nBTCUSDT,2\n,-1498\n",
    '{"result": {"list": [{"symbol": "ETHUSDT", "side": "Sell", "size": "1500"},'
    '{"symbol": "BTCUSDT", "side": "Buy", "size": "2"}]}}',
]


@pytest.mark.parametrize("text", SAME)
def test_each_is_the_same_book(tmp_path, text):
    assert read(tmp_path, text) == BOOK


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (beside("side", "2", "1"), "row 2: the side '2' is not known as long or short"),
        (beside("action", "Sell", ""), "row 3: the action '' is not known"),
        (beside("side,positionIdx", "Buy,2", "Buy,1"), "row 2: the positionIdx '2' .* its side"),
        (beside("action", "Close Short", "roll"), "row 2: action is 'Close Short'"),
        (beside("term", "short", "short", "-1500"), "row 3: the term 'short' does not go with"),
        (
            beside("as_of", "2025-01-01", "2025-01-01") + "BTCUSDT,1,2025-01-02",
            "row 4: .*two times",
        ),
        (beside("note", "short", ""), "row 2: note is 'short'"),
        (beside("suunta", "myynti", "osto"), "row 2: suunta is 'myynti'"),
        (beside("Notional (USD)", "-3750000", "198000"), r"row 2: Notional \(USD\) is '-3750000'"),
        (beside("flag", "-1", "1"), "row 2: flag is '-1'"),
        (beside("contractSize", "0.01", "1"), "row 2: contractSize is '0.01'"),
        (beside("ctVal", "1", "0.1"), "row 3: ctVal is '0.1'"),
        (beside("Kontraktwert", "0.01", "0.001"), "row 2: Kontraktwert"),
        (beside("size_unit", "USD", "BTC"), "row 2: size_unit is 'USD'"),
        (beside("lots", "15", "2"), "row 2: lots is 15 but the size is 1500"),
        (beside("size", "-1500", "2"), "row 2: size is -1500 but the size is 1500"),
        (beside("borrowed", "0", "1.5"), "row 3: borrowed is '1.5'"),
        (beside("status", "open", "Closed"), "row 3: status is 'Closed'"),
        (beside("active", "no", "no"), "row 2: active is 'no'"),
        (beside("product", "USDT-M 2", "COIN-M"), "row 3: product is 'COIN-M'"),
        (beside("strike", "", "81000"), "row 3: strike is '81000'"),
        ("symbol,Size ($)\nBTCUSDT,5000\n", r"Size \(\$\) is not a quantity"),
        ("symbol,size\n,USD\nBTCUSDT,5000\n", "has no size column; it has symbol and size USD"),
        ("symbol,size\nBTCUSDT,$5000\n", "row 2: the size '.5000' is in dollars"),
        ("symbol;size\nETHUSDT;-1.500\n", "row 2: .*decimals or thousands; write -1500 or -1.5000"),
        ("symbol;size;a fee;pnl\nETHUSDT;1.500;0.5;0,5\n", "numbers of both kinds"),
        ("symbol,size\nETHUSDT,1\nBTCUSDT,2\n,7\n", "row 4: symbol"),
        ("time,symbol,size\n2025-01-01,BTCUSDT,1\n2025-01-02,BTCUSDT,2\n", "row 3: .*two times"),
        ("symbol,size,category\nBTC-27NOV26-81000-C,1,spot\n", "row 2: .* is an option, but"),
    ],
)
def test_what_is_not_understood_is_refused(tmp_path, text, fault):
    with pytest.raises(InputError, match=rf"book\.csv.*{fault}") as refusal:
        read(tmp_path, text)
    assert re.search("columns|--decimal", str(refusal.value))


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("銘柄,数量\nETHUSDT,-1500\nBTCUSDT,2\n", {"symbol": "銘柄", "size": "数量"}),
        (beside("suunta", "myynti", "osto"), {"side": "suunta", "long": "osto", "short": "myynti"}),
        (beside("way", "2", "1"), {"side": "3", "long": "1", "short": "2"}),
        (beside("ctVal", "0.01", "1", "-150000"), {"multiplier": "ctval"}),
        (beside("lots", "-1500", "2", "-15"), {"size": "Lots"}),
        (beside("borrowed,status", "1,closed", "0,open", "-1500"), {"ignore": "borrowed, status"}),
    ],
)
def test_a_refusal_shows_how_to_name_the_columns_and_that_mends_it(tmp_path, text, columns):
    with pytest.raises(InputError, match="give --columns"):
        read(tmp_path, text)
    assert [(h.key, h.size) for h in read_holdings(tmp_path / "book.csv", columns)] == BOOK


@pytest.mark.parametrize(
    ("columns", "fault"),
    [
        ({"size": "Qyt"}, "has no column Qyt; it has symbol, size and USD"),
        ({"sise": "size"}, "did you mean size"),
        ({"size": "USD"}, "row 2: the size '5' is in dollars"),
    ],
)
def test_a_column_that_is_named_wrongly_is_refused(tmp_path, columns, fault):
    (path := tmp_path / "book.csv").write_text(beside("USD", "5", "6"))
    with pytest.raises(InputError, match=fault):
        read_holdings(path, columns)


def test_a_category_is_known_under_any_name_and_an_option_by_its_own(tmp_path):
    text = "symbol,size,market\nBTCUSD,-9000,InversePerpetual\nETHUSDT,1,Spot\nSOLUSDT,3,perp\n"
    assert read(tmp_path, text + "BTC-27NOV26-81000-C-USDT,-2,\n") == [
        ("inverse:BTCUSD", -9000),
        ("spot:ETHUSDT", 1),
        ("SOLUSDT", 3),
        ("option:BTC-27NOV26-81000-C-USDT", -2),
    ]


def test_a_ticker_is_not_taken_for_a_total(tmp_path):
    assert read(tmp_path, "symbol,size\nNET,5\nNet,5\n") == [("NET", 5)]


def test_the_user_settles_a_doubtful_size(tmp_path):
    (path := tmp_path / "book.csv").write_text("symbol;size\nETHUSDT;-1.500\n")
    books = (load_history(path, Dialect(decimal_comma=comma)).found for comma in (True, False))
    assert [book[None][0].size for book in books] == [-1500, -1.5]


@pytest.mark.parametrize(
    ("header", "early", "late"),
    [
        ("time", "45830.5", "45830.5416667"),
        ("Time (UTC+8)", "2025-06-22 20:00", "2025-06-22 21:00"),
        ("date,time", "2025-06-22,12:00", "2025-06-22,13:00"),
    ],
)
def test_a_history_is_summed_up_in_one_line(tmp_path, header, early, late):
    rows = f"{early},BTCUSDT,1,a\n{late},BTCUSDT,2,a\n{late},ETHUSDT,-3,b\n"
    (path := tmp_path / "book.csv").write_text(f"{header},symbol,size,trader\n{rows}")
    reading = load_history(path, UNSTATED)
    assert [len(book) for book in reading.found.values()] == [1, 2]
    assert reading.summary == (
        f"read 3 positions from {path}: 2 long and 1 short, in 2 books, "
        "2025-06-22T12:00:00Z to 2025-06-22T13:00:00Z; did not use trader"
    )
