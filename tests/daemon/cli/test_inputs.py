"""What a command says of the files that it read."""

from tailwatch.cli.holdings import load_holdings
from tailwatch.cli.inputs import Source
from tests.support.candles import as_csv, candles


def test_what_was_read_is_one_line_on_standard_error(tmp_path, capsys):
    (tmp_path / "BTCUSDT.csv").write_text(as_csv(candles(48)))
    (tmp_path / "ETHUSDT.csv").write_text(as_csv(candles(24)))
    (tmp_path / "chart.png").touch()
    Source(tmp_path, None, None).read()
    assert capsys.readouterr() == (
        "",
        f"tailwatch: read BTCUSDT and ETHUSDT from 2 files in {tmp_path}: 24 to 48 bars of 1h, "
        "2025-06-22T00:00:00Z to 2025-06-24T00:00:00Z (ETHUSDT ends at 2025-06-23T00:00:00Z)\n"
        "tailwatch: warning: passed over chart.png: not CSV, JSON, Parquet, Feather, zip or tar\n",
    )
    assert Source(tmp_path, None, None).read_one(None)[0] == "BTCUSDT"
    assert f"read BTCUSDT from {tmp_path}/BTCUSDT.csv: 48 bars of 1h" in capsys.readouterr().err


def test_a_book_has_a_line_of_its_own(tmp_path, capsys):
    (book := tmp_path / "book.csv").write_text("symbol,size\nBTCUSDT,2\nETHUSDT,-3\n")
    load_holdings(Source(tmp_path, None, None), None, book)
    line = f"tailwatch: read 2 positions from {book}: 1 long and 1 short\n"
    assert capsys.readouterr() == ("", line)
