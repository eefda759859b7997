import pytest

from tailwatch.files.positions import read_holdings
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
        ("symbol,size,sides\nBTCUSDT,1,2", "did you mean side"),
        ("symbol,size,category\nBTCUSDT,1,swap", "row 2: category"),
    ],
)
def test_a_bad_or_half_written_file_is_refused_with_its_cause(tmp_path, text, fault):
    with pytest.raises(InputError, match=rf"book\.csv.*{fault}"):
        read(tmp_path, text)


async def test_a_watched_file_brings_a_new_symbol_and_a_bad_one_changes_nothing(tmp_path):
    (path := tmp_path / "book.csv").write_text("symbol,size\nBTCUSDT,1\n")
    books = {"main": {"file": path}, "other": {"positions": [{"symbol": "BTCUSDT", "size": 1}]}}
    async with desk(portfolios=books) as client:
        path.write_text("symbol,size\nBTCUSDT,1\nSOLUSDT,-100\n")
        loading = await client.when("risk_unavailable", portfolio="main", reason="loading")
        assert loading.all("var_usd", portfolio="other")
        await client.when("exposure_usd", symbol="SOLUSDT")
        path.write_text("symbol,size\nBTCUSDT,9\nSOLU")
        refused = await client.when("positions_fault", portfolio="main")
        assert "row 3" in (await client.json("/api/v1/risk"))["books"]["main"]["fault"]
    assert refused.value("exposure_usd", symbol="SOLUSDT") == pytest.approx(
        -100 * refused.value("price_usd", symbol="SOLUSDT")
    )
    assert refused.value("feed_reconnects_total") == 0
