import json

import numpy as np
import pytest
from scipy import signal

from tailwatch.cli.app import run_app
from tailwatch.files.prices import load_one
from tailwatch_engine import InputError
from tests.support.live import tailwatch
from tests.support.markets import EPOCH, bars_of, write_folder


def dump(path, start=EPOCH, count=1_500):
    """Newest first, with two fills to every third order."""
    rng = np.random.default_rng(0)
    times = start + np.cumsum(np.exp(signal.lfilter([0.8], [1, -0.6], rng.normal(size=count))))
    prices = 8_000 + np.cumsum(rng.choice([-0.5, 0, 0, 0.5], count))
    rows = np.repeat(np.arange(count), 1 + (np.arange(count) % 3 == 0))[::-1]
    lines = [f"{times[row]:.6f},Buy,1,{prices[row]}" for row in rows]
    path.write_text("\n".join(["timestamp,side,size,price", *lines]))
    return path


def test_a_dump_gives_returns_and_durations(tmp_path):
    simulated, report = tmp_path / "out.csv", tmp_path / "out.html"
    result = tailwatch(
        *("analyze", "serial", dump(tmp_path / "BTCUSD.csv"), "--json"),
        *("--simulate", simulated, "--report", report),
    )
    assert result.returncode == 0, result.stderr
    found = json.loads(result.stdout)
    assert (found["trades"], found["durations"]["observations"]) == (2_000, 1_499)
    best = next(f for f in found["durations"]["fits"] if (f["method"], f["rank"]) == ("cml", 1))
    assert best["family"] == "gaussian"
    assert best["parameters"][0]["value"] == pytest.approx(0.6, abs=0.06)
    scores = np.log(np.genfromtxt(simulated, delimiter=",", names=True)["durations"])
    assert np.corrcoef(scores[1:], scores[:-1])[0, 1] == pytest.approx(0.6, abs=0.06)
    assert "Durations: Markov chains" in report.read_text()


def test_a_short_price_file_is_refused(tmp_path, monkeypatch, capsys):
    write_folder(tmp_path, {"ETHUSDT": bars_of(np.linspace(0, 0.01, 50))})
    monkeypatch.setattr("sys.argv", ["tailwatch", "analyze", "serial", str(tmp_path)])
    assert run_app() == 2
    assert "too short: 48 returns" in capsys.readouterr().err


def test_daily_dumps_are_joined_unless_they_overlap(tmp_path):
    dump(tmp_path / "BTCUSD-a.csv", EPOCH + 86_400, 300)
    dump(tmp_path / "BTCUSD-b.csv", EPOCH, 300)
    symbol, trades = load_one(tmp_path).unmended()
    assert (symbol, len(trades), len(trades.orders())) == ("BTCUSD", 800, 600)
    assert (np.diff(trades.microseconds) >= 0).all()
    dump(tmp_path / "BTCUSD-c.csv", EPOCH + 10, 300)
    with pytest.raises(InputError, match="trades of the same time"):
        load_one(tmp_path).unmended()


@pytest.mark.parametrize(
    ("first", "message"),
    [("#VALUE!,Buy,1,8000", "row 2: '#VALUE!' is not a time"), ("1704067200,Buy,x,y", "row 2: ")],
)
def test_a_damaged_first_trade_is_named_and_not_passed_over(tmp_path, first, message):
    path = dump(tmp_path / "BTCUSD.csv", count=10)
    path.write_text(path.read_text().replace("price\n", f"price\n{first}\n"))
    with pytest.raises(InputError, match=message):
        load_one(path).unmended()
