"""`risk --replay` and `risk --crashes`."""

import json

import numpy as np
import pytest

from tailwatch.files.crashes import library
from tailwatch.files.prices import read_prices
from tailwatch_engine import Bars
from tailwatch_engine.core.times import HOUR, parse_time
from tailwatch_engine.data.bars import LOW, OPEN
from tests.support.live import tailwatch
from tests.support.markets import write_folder

DAY = "2025-10-10T00:00Z/2025-10-11T00:00Z"
BOOK = ("--weights", "BTCUSDT=-1,NEWUSDT=1", "--horizon", "1h")


def two_days(dip):
    """Too little for any model. The price dips from 21:00, and ends where it began."""
    starts, low = parse_time("2025-10-09T12:00Z") + HOUR * np.arange(48), np.full(48, 99.0)
    low[33] = 100 * (1 - dip)
    return Bars.of(HOUR, starts, 100.0, low=low, volume=1.0)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    market = {"BTCUSDT": two_days(0.1), "NEWUSDT": two_days(0.6)}
    return write_folder(tmp_path_factory.mktemp("prices"), market)


def document(*arguments):
    result = tailwatch("risk", *arguments, "--json")
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_a_replay_and_the_crashes_need_no_model(data):
    found = document(data, *BOOK, "--replay", DAY, "--crashes")
    stress, crashes = found["stress"], {each["name"]: each for each in found["crashes"]}
    assert (found["risk"], stress["loss"]["median"], stress["likelihood"]) == ([], 0, None)
    assert stress["loss"]["p95"] == stress["worst"]["loss"] == pytest.approx(0.5)
    assert stress["worst"]["time"] == "2025-10-10T21:00:00Z"
    own = crashes.pop("2025-10-10")
    assert (own["worst_loss"], own["end_loss"], own["stood_in"]) == (pytest.approx(0.5), 0, [])
    assert [each["stood_in"] for each in crashes.values()] == [["BTCUSDT", "NEWUSDT"]] * 20
    shown = tailwatch("risk", data, *BOOK, "--replay", DAY, "--crashes")
    assert "there is no VaR" in shown.stderr
    assert ("0.50000 at its worst" in shown.stdout, "FTX fails" in shown.stdout) == (True, True)
    assert tailwatch("risk", data, *BOOK).returncode == 2


@pytest.mark.parametrize(("at", "last"), [("10T23:00", "2025-05-08"), ("11T00:00", "2025-10-10")])
def test_a_crash_is_not_known_before_it_has_ended(data, at, last):
    crashes = document(data, *BOOK, "--crashes", "--at", f"2025-10-{at}Z")["crashes"]
    assert max(each["name"] for each in crashes) == last


def test_closes_alone_are_said_to_hide_the_worst_point(tmp_path):
    bars = two_days(0.1)
    write_folder(tmp_path, {"BTCUSDT": Bars.of(HOUR, bars.starts, bars.close, volume=1.0)})
    result = tailwatch("risk", tmp_path, "--weights", "BTCUSDT=1", "--horizon", "1h", "--crashes")
    assert "only the closes of BTCUSDT" in result.stderr


def test_the_library_has_crashes_and_squeezes_each_named_for_one_of_its_days():
    for crash in library():
        assert crash.period.start <= parse_time(crash.name) < crash.period.end
        for moves in crash.classes.moves.values():
            assert moves.shape == (len(crash.classes.edges) - 1, 3)
            assert (moves[:, 0] <= moves[:, 2]).all()
            assert (moves[:, 2] <= moves[:, 1]).all()
        btc = crash.classes.moves["BTC"]
        assert crash.is_squeeze == (btc.max() > -btc.min())


def test_the_built_in_paths_are_near_what_another_venue_saw(market_data):
    """They come from Binance's hours, and these are Bybit's five-minute bars."""
    day = parse_time("2025-10-10")
    (classes,) = (crash.classes.moves for crash in library() if crash.name == "2025-10-10")
    bars = read_prices(market_data / "bybit-linear-5m-2025-10", ["BTCUSDT", "ETHUSDT"])
    for coin in ("BTC", "ETH"):
        own = bars[f"{coin}USDT"].between(day, day + 24 * HOUR).values
        assert classes[coin].min() == pytest.approx(own[:, LOW].min() / own[0, OPEN] - 1, abs=0.03)
