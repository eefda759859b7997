"""Headers of several rows, other exchanges' layouts, and what spreadsheets do to a table."""

import json

import pandas as pd
import pytest

from tailwatch.files.prices import load_one, load_prices, read_prices
from tailwatch.files.table import Dialect
from tailwatch_engine import InputError
from tests.support.candles import DAY, FIELDS, HOUR, START, as_csv, candles, rows_of

BTC, ETH = candles(), candles(price=50.0)
BODY = as_csv(BTC, header=False)
MOMENTS = pd.to_datetime(BTC.time, unit="s")
SERIALS = BTC.time / DAY + 25_569


def load(folder, text, name="BTCUSDT.csv"):
    (folder / name).write_text(text)
    return load_prices(folder / name)


def unnamed(order):
    return as_csv(BTC.assign(turnover=BTC.volume * BTC.close, n=7)[order.split()][::-1], False)


def timed(name, times, **options):
    return as_csv(BTC.assign(time=times).rename(columns={"time": name}), **options)


SAME = {
    "ticker and date rows": "Price,Close,High,Low,Open,Volume\nTicker"
    + ",BTC-USD" * 5
    + "\nDate,,,,,\n"
    + as_csv(BTC[["time", "close", "high", "low", "open", "volume"]], header=False),
    "units below": "time,open,high,low,close,volume\nUTC,USD,USD,USD,USD,BTC\n" + BODY,
    "groups above": "Venue,Bybit,,,,\n,Price,,,,Traded\ntime,open,high,low,close,volume\n" + BODY,
    "names broken in two": "Open,Open,High,Low,Close,\nTime,Price,Price,Price,Price,Volume\n"
    + BODY,
    "units in names": "Day,Open (USD),High (USD),Low (USD),Close (USD),Volume (BTC)\n" + BODY,
    "close before high": unnamed("time open close high low volume turnover"),
    "low first": unnamed("time low high open close volume"),
    "turnover first": unnamed("time turnover close high low open volume"),
    "close first": unnamed("time close high low open volume"),
    "mean before volume": unnamed("time open high low close close volume n"),
    "objects": BTC.to_json(orient="records"),
    "an object a line": BTC.to_json(orient="records", lines=True),
    "names apart": BTC.to_json(orient="split"),
    "arrays of columns": json.dumps({"s": "ok"} | BTC.to_dict("list")),
    "a reply": json.dumps({"code": 0, "result": {"list": BTC.astype(str).to_numpy().tolist()}}),
    "serials": timed("Date", SERIALS.round(4)),
    "serials with commas": timed("Date", SERIALS, sep=";", decimal=","),
    "a zone in the name": timed("Time (UTC+8)", MOMENTS + pd.Timedelta(hours=8)),
    "timed by the end": timed("close_time", BTC.time + HOUR),
    "timed by the last millisecond": timed("timestamp", (BTC.time + HOUR) * 1000 - 1),
    "date and time apart": timed("date,time", MOMENTS.dt.strftime("%Y.%m.%d,%H:%M")).replace(
        '"', ""
    ),
    "comments": "# saved by hand\n# " + as_csv(BTC).replace("\n", "\n# checked\n", 3),
    "numbered with a hash": as_csv(BTC.assign(n=[f"#{n}" for n in range(40)])[["n", *BTC]]),
    "a credit below": as_csv(BTC) + '"Downloaded from a site as of 06-24-2025"\n',
    "objects within rows": json.dumps(
        {
            "data": {
                "quotes": [{"timeOpen": r.pop("time"), "quote": r} for r in BTC.to_dict("records")]
            }
        }
    ),
    "columns within arrays of one": json.dumps(
        {
            "result": [
                {
                    "meta": {"ranges": ["1d"]},
                    "timestamp": BTC.time.tolist(),
                    "indicators": {"quote": [BTC[FIELDS].to_dict("list")]},
                }
            ]
        }
    ),
    "totals below": as_csv(BTC) + "Total,,,,,99\nAverage,1,1,1,1,2\nCount,40\n",
    "a total above": as_csv(BTC).replace("\n", "\nTotal,40000,40000,40000,40000,99\n", 1),
    "a sum with no label": as_csv(BTC) + ",,,,,99\n",
    "high and low misnamed": as_csv(BTC.rename(columns={"high": "low", "low": "high"})),
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_each_gives_the_same_bars(tmp_path, text):
    assert rows_of(load(tmp_path, text).found["BTCUSDT"]) == rows_of(BTC)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (timed("time (EST)", MOMENTS), r"row 2: time \(EST\) is a local time"),
        (timed("time", "1.75055E+12"), "row 2: a spreadsheet has rounded the time"),
        (timed("id", range(30_000, 30_040)), "row 2: '30000' is not a time"),
        (unnamed("time volume high low turnover"), "impossible.*check that the columns are"),
        (unnamed("time close volume"), "has no header"),
    ],
    ids=["zone", "rounded", "row numbers", "unknown order", "three columns"],
)
def test_what_cannot_be_known_is_refused(tmp_path, text, fault):
    with pytest.raises(InputError, match=rf"BTCUSDT\.csv.*{fault}"):
        load(tmp_path, text)


@pytest.mark.parametrize("volume", ["81.25K", "-5", "n.a.", "1,234"])
def test_a_volume_that_is_not_understood_refuses_nothing(tmp_path, volume):
    text = as_csv(BTC[["time", "close"]].round().astype(int).assign(**{"Vol.": volume}), sep=";")
    assert load(tmp_path, text).found["BTCUSDT"].close.tolist() == BTC.close.round().tolist()


def test_a_column_of_lists_or_bytes_refuses_nothing(tmp_path):
    BTC.assign(tags=[[1, 2]] * 40, raw=b"\xff").to_parquet(tmp_path / "BTCUSDT.parquet")
    assert rows_of(read_prices(tmp_path)["BTCUSDT"]) == rows_of(BTC)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("Nr,Tag,Schluss\n", {"start": "Tag", "close": "Schluss"}),
        ("id,Tag,Schluss\n", {"time": "tag", "close": "3"}),
        ("", {"start": "2", "close": "3"}),
    ],
)
def test_the_user_names_the_columns_of_prices(tmp_path, text, columns):
    with pytest.raises(InputError, match="give --columns"):
        load(tmp_path, text + as_csv(BTC.assign(n=1)[["n", "time", "close"]], header=False))
    if text:  # another file need not have those headings
        (tmp_path / "ETHUSDT.csv").write_text(as_csv(ETH))
    found = load_prices(tmp_path, None, Dialect(columns=columns)).found["BTCUSDT"]
    assert (found.starts.tolist(), found.close.tolist()) == (BTC.time.tolist(), BTC.close.tolist())


def test_an_order_that_was_inferred_is_told(tmp_path):
    (warning,) = load(tmp_path, SAME["low first"]).notes.warnings
    assert warning.endswith("make sense as time, low, high, open, close")


BOTH = pd.concat({"BTC-USDT": BTC.set_index("time"), "ETH-USDT": ETH.set_index("time")}, axis=1)
SEVERAL = {
    "symbols above": BOTH.to_csv(),
    "fields above": BOTH.swaplevel(axis=1).sort_index(axis=1).to_csv(),
    "merged cells": f",BTCUSDT,,,,,ETHUSDT,,,,\ntime,{','.join(FIELDS * 2)}\n"
    + BOTH.to_csv(header=False),
    "joined names": BOTH.set_axis(["_".join(name) for name in BOTH], axis=1).to_csv(),
    "a symbol column": as_csv(pd.concat([BTC.assign(pair="BTCUSDT"), ETH.assign(pair="ETHUSDT")])),
}


@pytest.mark.parametrize("text", SEVERAL.values(), ids=SEVERAL)
def test_one_file_may_hold_several_symbols_candles(tmp_path, text):
    found = load(tmp_path, text, "all.csv").found
    assert {symbol: rows_of(bars) for symbol, bars in found.items()} == {
        "BTCUSDT": rows_of(BTC),
        "ETHUSDT": rows_of(ETH),
    }


def test_a_wide_files_symbols_are_found_among_its_header_rows(tmp_path):
    closes = as_csv(BTC[["time", "close"]].assign(eth=ETH.close), header=False)
    found = load(tmp_path, "Ticker,BTCUSDT,ETHUSDT\nUnit,USD,USD\nDate,,\n" + closes, "w.csv").found
    assert found["ETHUSDT"].close.tolist() == ETH.close.tolist()


def test_points_mark_thousands_in_every_column_if_they_do_in_one(tmp_path):
    text = "date;close;volume\n2025-06-22;101.500;3,5\n2025-06-23;99.250;4\n"
    assert load(tmp_path, text).found["BTCUSDT"].close.tolist() == [101_500, 99_250]


def test_the_decimal_flag_leaves_typed_numbers_alone(tmp_path):
    BTC.assign(open=1.125, high=1.125, low=1.125, close=1.125).to_parquet(tmp_path / "X.parquet")
    assert read_prices(tmp_path, None, Dialect(decimal_comma=True))["X"].close[0] == 1.125


@pytest.mark.parametrize("flagged", [True, False])
def test_a_bar_that_the_exchange_says_is_unfinished_is_left_out(tmp_path, flagged):
    rows = BTC.assign(a=0, b=0, confirm=[1] * 39 + [0]) if flagged else BTC
    when = {} if flagged else {"time": (int(BTC.time.max()) + 60) * 1000}
    reading = load(tmp_path, json.dumps({"data": rows.astype(str).to_numpy().tolist()} | when))
    assert rows_of(reading.found["BTCUSDT"]) == rows_of(BTC[:-1])
    assert "row 40: the bar had not closed" in reading.notes.warnings[0]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("id,price,qty,quote_qty,time,is_buyer_maker\n", "{n},{price},2,9,{ms},true"),
        ("", "{n},{price},2,9,{ms},True,True"),
        ("", "{n},{price},2,{n},{n},{ms},False,True"),
        ("", "{seconds},{price},2"),
        ("time,price,amount\n", "{seconds},{price},2"),
        ("instrument_name,trade_id,side,price,size,created_time\n", "X,{n},buy,{price},2,{ms}"),
    ],
)
def test_other_exchanges_trades_become_bars(tmp_path, header, row):
    trades = enumerate([(0.5, 10), (20.25, 12), (20.25, 9), (59.5, 11), (61.75, 13)], 4_000_000_000)
    text = header + "\n".join(
        row.format(n=n, price=price, seconds=START + at, ms=int((START + at) * 1000))
        for n, (at, price) in trades
    )
    assert rows_of(load(tmp_path, text).found["BTCUSDT"]) == [
        [START, 10, 12, 9, 11, 8],
        [START + 60, 13, 13, 13, 13, 2],
    ]
    assert "5 trades" in load_one(tmp_path).summary
