import gzip
import io
import json
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tailwatch.files.names import symbol_of
from tailwatch.files.prices import read_prices
from tailwatch.files.table import Dialect
from tailwatch_engine import InputError

CLEAN = """timestamp,open,high,low,close,volume
1750550400000,1010.5,1012.25,1009,1011.5,3
1750554000000,1011.5,1013,1010,1012.75,4
1750557600000,1012.75,1014,1011,1013.5,5
"""
HEADER, *ROWS = CLEAN.splitlines()


def with_times(*times):
    return "\n".join([HEADER, *(time + row[13:] for time, row in zip(times, ROWS, strict=True))])


def read(folder, content, name="BTCUSDT.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_prices(folder, ["BTCUSDT"])["BTCUSDT"]


SAME = {
    "gzip": gzip.compress(CLEAN.encode()),
    "a row of units": CLEAN.replace("\n", "\n-,$,$,$,$,\n", 1).encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "no header": "\n".join(ROWS),
    "JSON": json.dumps([json.loads(f"[{row}]") for row in ROWS]),
    "title and blank rows": "Prices from my broker\n\n" + CLEAN.replace("\n", "\n,,,,,\n"),
    "newest first, one repeated": "\n".join([HEADER, *ROWS[::-1], ROWS[0]]),
    "tabs and capitals": CLEAN.upper().replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "reordered": "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.splitlines()),
    "seconds": with_times("1750550400", "1750554000", "1750557600"),
    "microseconds": with_times(*(row[:13] + "000" for row in ROWS)),
    "offsets": with_times("2025-06-22T02:00:00+02:00", "2025-06-22 01:00", "2025-06-22T02:00:00Z"),
    "day first": with_times("22/06/2025 00:00", "22/06/2025 1:00", "22/06/2025 2:00 AM"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_untidy_files_read_as_the_clean_one(tmp_path, content):
    bars = read(tmp_path, content, "btc_usdt.csv")
    assert (bars.seconds, bars.starts.tolist()) == (3600, [1750550400, 1750554000, 1750557600])
    assert bars.values.tolist() == [json.loads(f"[{row}]")[1:] for row in ROWS]


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        (CLEAN.replace("1012.75,4", "0,4"), "row 3: close is 0, and must be positive"),
        (CLEAN.replace("1012.75,4", "abc,4"), "row 3: close is 'abc', which is not a number"),
        (CLEAN + ROWS[0].replace("1011.5", "1011"), "row 5: conflicts with row 2"),
        (CLEAN + "1750561200000,1013.5,10", "row 5: has 3 cells"),
        (
            with_times("03/04/2025", "04/04/2025", "05/04/2025"),
            "row 2: .* the day or the month may come first",
        ),
        (with_times("2025-06-22", "2025-06-23", "soon"), "row 4: 'soon' is not a time"),
        ("date;close\n2025-06-22;1,234\n2025-06-23;1,235", "decimals or thousands"),
        (CLEAN.replace("close", "shut"), "has no close column"),
        ("", "has no rows"),
        (b"\x1f\x8b\x08 cut short", "cannot be read"),
    ],
)
def test_a_fault_is_named_by_file_and_row(tmp_path, content, fault):
    with pytest.raises(InputError, match=rf"BTCUSDT\.csv.*{fault}"):
        read(tmp_path, content)


def test_a_wide_file_has_a_column_for_each_symbol_and_blanks_are_gaps(tmp_path):
    (path := tmp_path / "wide.csv").write_text(
        "date,BTC/USDT,ethusdt\n2025-01-01,1,\n2025-01-02,2,5\n2025-01-03,3,6\n"
    )
    assert {s: bars.close.tolist() for s, bars in read_prices(path).items()} == {
        "BTCUSDT": [1, 2, 3],
        "ETHUSDT": [5, 6],
    }
    with pytest.raises(InputError, match=r"has no prices of ETHUSTD; did you mean ETHUSDT\?"):
        read_prices(path, ["ETHUSTD"])


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.integers(0, len(CLEAN)), st.integers(0, 20), st.text('0123456789,.;-e"\n[] /:', max_size=8)
)
def test_any_damage_gives_bars_or_our_own_error(tmp_path, at, cut, text):
    try:
        bars = read(tmp_path, CLEAN[:at] + text + CLEAN[at + cut :])
    except InputError:
        return
    assert (bars.close > 0).all()


def test_what_is_ambiguous_is_settled_by_the_user(tmp_path):
    (path := tmp_path / "BTCUSDT.csv").write_text(
        "date;close\n01/02/2025;1,234\n02/02/2025;1,235\n03/02/2025;1,236"
    )
    for comma, close in ((True, 1.234), (False, 1234)):
        bars = read_prices(path, None, Dialect(day_first=True, decimal_comma=comma))["BTCUSDT"]
        assert (bars.starts[0], bars.seconds, bars.close[0]) == (1738368000, 86_400, close)


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_arrow_files_read_as_the_csv(tmp_path, kind):
    frame = pd.read_csv(io.StringIO(CLEAN))
    frame.index = pd.to_datetime(frame.pop("timestamp").to_numpy(), unit="ms", utc=True)
    getattr(frame, f"to_{kind}")(tmp_path / f"ETHUSDT.{kind}")
    ours, clean = read_prices(tmp_path)["ETHUSDT"], read(tmp_path, CLEAN)
    assert (ours.starts.tolist(), ours.values.tolist()) == (
        clean.starts.tolist(),
        clean.values.tolist(),
    )
    with pytest.raises(InputError, match="cannot be read"):
        read(tmp_path, "not arrow", f"BTCUSDT.{kind}")


def test_one_symbols_files_are_joined_unless_they_differ(tmp_path):
    (tmp_path / "BTCUSDT-1h-2025-05.csv").write_text("\n".join(ROWS[:2]))
    assert len(read(tmp_path, "\n".join(ROWS[1:]), "BTCUSDT-1h-2025-06.csv")) == 3
    with pytest.raises(InputError, match="differ at 2025-06-22T01:00:00Z"):
        read(tmp_path, CLEAN.replace("1012.75,4", "1012,4"))


@pytest.mark.parametrize(
    "name",
    [
        "1000PEPEUSDT",
        "ETHUSDT-26MAR27",
        "ETHPERP",
        "BTCUSDH27",
        "ETHBTC",
        "WBTCUSDT",
        "ETHFIUSDT",
        "USDCUSDT",
        "SP500",
        "BTC",
    ],
)
def test_a_plain_name_is_its_symbol(name):
    assert symbol_of(Path(f"{name}.csv.gz")) == name


def test_every_native_file_is_read_as_it_is(market_data):
    found = {}
    for path in (market_data / "native").iterdir():
        ((symbol, bars),) = read_prices(path).items()
        found[path.name.split("-")[0], symbol, bars.seconds] = len(bars)
    assert set(found) == {
        ("binance", "LTCUSDT", 60),
        ("binance", "ADABTC", 60),
        ("bybit", "BTCUSD", 60),
        ("cryptodatadownload", "ETHUSDT", 86_400),
        ("freqtrade", "BTCUSDT", 60),
        ("freqtrade", "BTCUSDT", 300),
        ("tradingview", "BTCUSDT", 86_400),
        ("yahoo", "IXIC", 86_400),
    }
    assert all(count >= 298 for (source, *_), count in found.items() if source != "bybit")


def test_a_days_trades_become_the_bars_that_pandas_makes(market_data):
    path = market_data / "bybit-captures" / "BTCUSD2019-10-01.csv.gz"
    trades = pd.read_csv(path)[::-1].sort_values("timestamp", kind="stable")
    by_minute = trades.groupby(trades.timestamp // 60)
    expected = by_minute.price.ohlc().assign(volume=by_minute["size"].sum())
    assert read_prices(path)["BTCUSD"].values.tolist() == expected.to_numpy().tolist()
