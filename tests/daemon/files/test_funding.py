import pytest

from tailwatch.files.funding import find_funding, read_funding
from tailwatch.files.table import Dialect
from tailwatch_engine.core.errors import InputError

HOUR_8, HOUR_16 = 1_735_718_400, 1_735_747_200  # on 2025-01-01


def read(folder, text):
    (path := folder / "BTCUSDT.csv").write_text(text)
    return read_funding(path, Dialect())


@pytest.mark.parametrize(
    "text",
    [
        f"symbol,fundingRate,fundingRateTimestamp\nX,-0.0002,{HOUR_16}000\nX,0.0001,{HOUR_8}000\n",
        f"calc_time,interval,last_funding_rate\n{HOUR_8}000,8,0.0001\n{HOUR_16}000,8,-2e-4\n",
        "date;rate\n2025-01-01 08:00;0,0001\n2025-01-01 16:00;-0,0002\n2025-01-01 16:00;-0,0002\n",
    ],
)
def test_rates_are_read_in_order_and_once_as_each_source_saves_them(tmp_path, text):
    funding = read(tmp_path, text).found
    assert (list(funding.times), list(funding.rates)) == ([HOUR_8, HOUR_16], [0.0001, -0.0002])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"time,rate\n{HOUR_8},0.01\n{HOUR_16},0.01\n", "look like percentages"),
        (f"time,rate\n{HOUR_8},0.0001\n{HOUR_8},0.0002\n", "conflicts with row 2"),
        (f"time,close\n{HOUR_8},0.0001\n", "rate"),
    ],
)
def test_a_file_in_doubt_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_a_symbols_rates_are_found_beside_its_prices(tmp_path):
    (tmp_path / "funding").mkdir()
    (path := tmp_path / "funding" / "BTCUSDT.csv").touch()
    found = [find_funding(tmp_path / "perp", symbol) for symbol in ("BTCUSDT", "ETHUSDT")]
    assert found == [path, None]
