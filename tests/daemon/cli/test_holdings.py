"""`--book`, in `risk` and `backtest`."""

import csv
import json

import numpy as np
import pytest

from tailwatch.simulator.synthetic import CRASH_AFTER, START
from tailwatch_engine import Bars
from tailwatch_engine.core.times import format_time
from tests.support.live import tailwatch
from tests.support.markets import minutes, write_folder

CRASH = START + CRASH_AFTER
OFF_GRID = CRASH + 150  # between two closes, and between two horizons
HISTORY = f"""time,symbol,size,side
{format_time(OFF_GRID)},BTCUSDT,2,long
{format_time(START)},BTCUSDT,1,long
{format_time(START)},ETHUSDT,10,short
{format_time(CRASH + 3_600)},BTCUSDT,0,
"""


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_folder(tmp_path_factory.mktemp("prices"), minutes(0.5, 0.25))


@pytest.fixture
def run(tmp_path, data):
    def with_book(command, text, *flags, prices=data):
        (book := tmp_path / "book.csv").write_text(text)
        return tailwatch(command, prices, "--book", book, "--horizon", "5m", "--json", *flags)

    return with_book


def close(symbol, time):
    return float(minutes(0.5, 0.25)[symbol].closes_at(np.array([time]))[0])


def test_risk_is_that_of_the_dollars_held_at_that_time(run, data):
    time = START + 600
    weights = f"BTCUSDT={close('BTCUSDT', time)},ETHUSDT={-10 * close('ETHUSDT', time)}"
    flags = "--at", format_time(time)
    by_weights = tailwatch("risk", data, "--weights", weights, "--horizon", "5m", "--json", *flags)
    assert json.loads(run("risk", HISTORY, *flags).stdout) == json.loads(by_weights.stdout)


def test_columns_are_named_on_the_command_line(run):
    foreign = "Markt,Menge,K/V,flag,factor\nBTCUSDT,2,aus,1,5\n"
    named = "symbol=Markt,size=Menge,side=K/V,short=aus,ignore=flag,ignore=factor"
    found = run("risk", foreign, "--columns", named, "--columns", "start=timestamp")
    assert json.loads(found.stdout) == json.loads(run("risk", "symbol,size\nBTCUSDT,-2").stdout)
    assert "not of the form size=Qty" in run("risk", foreign, "--columns", "Menge").stderr


def test_a_history_is_forecast_at_its_own_times_with_no_look_ahead(run, tmp_path):
    def backtest(**options):
        flags = "--start", format_time(START), "--forecasts", tmp_path / "out.csv", "--workers", 1
        verdict = json.loads(run("backtest", HISTORY, *flags, **options).stdout)
        rows = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
        return verdict, {r["time"]: float(r["var"]) for r in rows if r["confidence"] == "0.99"}

    verdict, var = backtest()
    assert list(var) == [format_time(time) for time in (START, OFF_GRID, CRASH + 3_600)]
    assert var[format_time(CRASH + 3_600)] == 0
    assert verdict["risk"][0]["observations"] == 2  # a flat book is not scored
    lost = 2 * (close("BTCUSDT", CRASH + 120) - close("BTCUSDT", CRASH + 420))
    assert (verdict["risk"][1]["breaches"], verdict["risk"][1]["realised_shortfall"]) == (
        1,
        pytest.approx(lost),
    )

    doubled_later = {
        s: Bars(60, b.starts, b.values * np.where(b.starts + 60 > OFF_GRID, 2, 1)[:, None])
        for s, b in minutes(0.5, 0.25).items()
    }
    assert backtest(prices=write_folder(tmp_path / "other", doubled_later))[1] == var


def test_fixed_sizes_are_scored_like_the_same_book_as_weights(run, data):
    flags = "--start", format_time(START), "--workers", 1
    sized = json.loads(run("backtest", "symbol,qty\nBTCUSDT,3\n", *flags).stdout)
    weights = "--weights", "BTCUSDT=1", "--horizon", "5m", "--json"
    weighted = json.loads(tailwatch("backtest", data, *weights, *flags).stdout)
    ours, theirs = (
        [(c["model"], c["breach_rate"]) for level in each["risk"] for c in level["comparisons"]]
        for each in (sized, weighted)
    )
    assert len(ours) == 8
    assert ours == theirs


def test_two_instruments_on_one_series_are_warned_of(run):
    result = run("risk", "symbol,size,category\nBTCUSDT,2,spot\nBTCUSDT,-1,linear\n")
    assert result.returncode == 0
    assert "the risk of the spread between them is left out" in result.stderr


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (HISTORY, ("--weights", "BTCUSDT=1"), "give one of --weights and --book"),
        (HISTORY, ("--at", format_time(START - 60)), "it begins only at"),
        (HISTORY, (), "the book holds nothing then"),
        ("time,symbol,size\n,Total,1\nsoon,BTCUSDT,1\n", (), "row 3: 'soon' is not a time"),
        ("symbol,size,category\nBTC-27NOV26-81000-C,1,option\n", (), "is an option"),
    ],
    ids=["both", "too early", "flat", "bad time", "option"],
)
def test_a_mistake_is_named(run, text, flags, message):
    result = run("risk", text, *flags)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr
