"""Folders and archives: what is read, and what is named as passed over."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import pyarrow
import pytest

from tailwatch.files import archives, text
from tailwatch.files.positions import read_holdings
from tailwatch.files.prices import load_prices, read_prices
from tailwatch_engine import InputError
from tests.support.candles import DAY, HOUR, as_csv, candles, rows_of

BTC = candles()
WHOLE, EARLY, LATE = (as_csv(part).encode() for part in (BTC, BTC[:20], BTC[20:]))


def zipped(files):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as archive:
        for name, content in files.items():
            (member := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


def saved(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder


PACKED = {
    "BTCUSDT.csv.bz2": bz2.compress(WHOLE),
    "BTCUSDT.csv.xz": lzma.compress(WHOLE),
    "BTCUSDT.csv.zst": pyarrow.compress(WHOLE, "zstd", asbytes=True),
    "BTCUSDT.csv.gz": WHOLE,  # a browser has unpacked it
    "BTCUSDT.zip": zipped({"data.csv": WHOLE, "__MACOSX/._data.csv": b"\0\5"}),
    "prices.tar.gz": tarred({"./a/BTCUSDT-1.csv.gz": gzip.compress(EARLY), "BTCUSDT-2.csv": LATE}),
    "all.zip": zipped({"BTCUSDT-1.zip": zipped({"a.csv": EARLY}), "BTCUSDT/b.csv": LATE}),
}


@pytest.mark.parametrize("name", PACKED)
def test_an_archive_is_read_in_a_folder_or_alone(tmp_path, name):
    for data in (saved(tmp_path, {name: PACKED[name]}), tmp_path / name):
        reading = load_prices(data, ["BTCUSDT"])
        assert (rows_of(reading.found["BTCUSDT"]), reading.notes.warnings) == (rows_of(BTC), [])


def test_a_book_may_be_zipped_alone(tmp_path):
    book = {"book.csv": "symbol,size\nBTCUSDT,2\n"}
    saved(tmp_path, {"one.zip": zipped(book), "two.zip": zipped(book | {"old.csv": ""})})
    assert read_holdings(tmp_path / "one.zip")[0].size == 2
    with pytest.raises(InputError, match="holds several files"):
        read_holdings(tmp_path / "two.zip")


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        (zipped({"a.csv": LATE})[:-30], "cannot be read"),
        (zipped({"a.csv": LATE + b"x"}), r"a\.csv, row 22: has 1 cells"),
        (zipped({"a.zip": zipped({"b.zip": zipped({"a.csv": LATE})})}), "inside 2 other archives"),
        (zipped({"a.csv": b"\n" * 9_000}), "holds over 5,000 bytes"),
        (zipped(dict.fromkeys(("a.csv", "b.csv", "c.csv"), WHOLE)), "holds over 5,000 bytes"),
        (zipped(dict.fromkeys("abcde", b"")), "holds over 4 files"),
    ],
    ids=["cut short", "bad row", "deep", "one large", "large in all", "many"],
)
def test_a_bad_or_boundless_archive_is_refused(tmp_path, monkeypatch, content, fault):
    monkeypatch.setitem(vars(text.ANY_FILE), "bytes", 5_000)
    monkeypatch.setattr(archives, "MOST_MEMBERS", 4)
    with pytest.raises(InputError, match=rf"BTCUSDT-2\.zip.*{fault}"):
        load_prices(saved(tmp_path, {"BTCUSDT-1.csv": EARLY, "BTCUSDT-2.zip": content}))


@pytest.mark.parametrize("wanted", [None, ["BTCUSDT"]])
def test_other_kinds_of_file_are_passed_over_by_name(tmp_path, caplog, wanted):
    others = {
        "BTC_USDT_USDT-1h-mark.csv": as_csv(candles(price=999.0)).encode(),
        "BTCUSDT-indexPriceKlines.csv": as_csv(BTC.assign(low=0)).encode(),
        "BTCUSDT-8h-funding_rate.csv": as_csv(BTC.assign(close=0)).encode(),
        "BTCUSDT-rates.csv": b"time,rate\n1750550400,0.1\n1750554000,0.2\n",
        "BTCUSDT-2026.7z": b"7z",
        "README.txt": b"My prices",
        "config.json": b'{"exchange": "bybit"}',
        "book.csv": b"symbol,size\nBTCUSDT,1\n",
    }
    (saved(tmp_path, others | {"BTCUSDT.csv": WHOLE, ".hidden": b""}) / "old").mkdir()
    assert {s: rows_of(b) for s, b in read_prices(tmp_path, wanted).items()} == {
        "BTCUSDT": rows_of(BTC)
    }
    assert [name for name in (*others, "old", ".hidden") if name not in caplog.text] == [".hidden"]


def test_marks_serve_where_there_is_nothing_else_but_funding_never_does(tmp_path):
    saved(tmp_path, dict.fromkeys(("BTCUSDT-mark.csv", "ETHUSDT-funding.csv", "INDEX.csv"), WHOLE))
    assert list(read_prices(tmp_path)) == ["BTCUSDT", "INDEX"]
    with pytest.raises(InputError, match=r"ETHUSDT-funding\.csv: is named as something other"):
        read_prices(tmp_path, ["ETHUSDT"])


@pytest.mark.parametrize(
    ("horizon", "seconds", "passed"), [(HOUR, HOUR, "1d"), (DAY, DAY, "1h"), (None, DAY, "1h")]
)
def test_of_several_sizes_the_longest_that_suits_is_used(tmp_path, horizon, seconds, passed):
    days = as_csv(candles(seconds=DAY)).encode()
    saved(tmp_path, {"BTCUSDT-1h.csv": WHOLE, "BTCUSDT-1d.csv": days})
    reading = load_prices(tmp_path, horizon=horizon)
    assert reading.found["BTCUSDT"].seconds == seconds
    assert reading.notes.warnings[0].startswith(f"passed over BTCUSDT-{passed}.csv")


def test_a_file_among_others_gives_only_its_own_symbol_and_says_so(tmp_path):
    both = as_csv(BTC.assign(symbol=["ETHUSDT"] * 20 + ["BTCUSDT"] * 20)).encode()
    reading = load_prices(saved(tmp_path, {"BTCUSDT.csv": both}))
    assert rows_of(reading.found["BTCUSDT"]) == rows_of(BTC[20:])
    assert "its prices of ETHUSDT are passed over" in reading.notes.warnings[0]


def test_files_of_one_bar_each_are_joined(tmp_path):
    days = candles(3, DAY)
    saved(tmp_path, {f"BTCUSDT-{n}.csv": as_csv(days[n : n + 1], False).encode() for n in range(3)})
    assert rows_of(read_prices(tmp_path)["BTCUSDT"]) == rows_of(days)
