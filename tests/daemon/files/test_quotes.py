import pytest

from tailwatch.files.quotes import read_indices, read_quotes
from tailwatch.files.table import UNSTATED
from tailwatch.simulator.synthetic import START
from tailwatch_engine import InputError
from tests.support.markets import minutes
from tests.support.options import PRICE, key_of

KEY = key_of(30, 85_000)
HEADER, ROW = "timestamp,symbol,underlying_price,mark_iv\n", f"{START}000,{KEY[7:]}"


def read(tmp_path, text):
    (tmp_path / "q.csv").write_text(text)
    return read_quotes(tmp_path / "q.csv", UNSTATED, {"BTCUSDT": minutes()["BTCUSDT"]})


def test_a_blank_forward_is_the_price_and_an_unusable_quote_is_named(tmp_path):
    other = f"{START}000,XRP-8FEB40-0.5-C-USDT,0.6,0.9\n"
    reading = read(tmp_path, f"{HEADER}{ROW},,0.5\n{ROW},91000,0\n{other}{ROW},91000,\n")
    ((key, quote),) = reading.found
    assert (key, quote.time, quote.forward, quote.volatility) == (
        KEY,
        START,
        pytest.approx(PRICE),
        0.5,
    )
    assert "row 3: 2 quotes" in reading.notes.warnings[0]


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (f"{HEADER}{ROW},91000,55\n", "percentage"),
        (f"{HEADER}{ROW},91000,0\n", "no usable quote"),
        (f"{HEADER}{START}000,BTC-31FEB40-1-C,1,0.5\n", "row 2: .* is not named as"),
        (f"timestamp,symbol,mark_iv\n{ROW},0.5\n", "no underlying_price"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, fault):
    with pytest.raises(InputError, match=fault):
        read(tmp_path, text)


def test_an_index_is_in_percent_and_may_be_absent(tmp_path):
    for coin, level in (("BTC", 55), ("ETH", 0.55)):
        rows = "".join(f"{START + 3600 * n},{level}\n" for n in range(5))
        (tmp_path / f"{coin}.csv").write_text(f"timestamp,close\n{rows}")
    assert read_indices(tmp_path, UNSTATED, "BTC").found["BTC"].close[0] == 55
    assert read_indices(tmp_path, UNSTATED, "SOL") is None
    with pytest.raises(InputError, match="fraction"):
        read_indices(tmp_path, UNSTATED, "ETH")
