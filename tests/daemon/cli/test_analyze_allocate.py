import json

import numpy as np
import pytest

from tailwatch.cli.app import run_app
from tests.support.live import tailwatch
from tests.support.markets import BOOK, bars_of, t_draws, write_folder


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    returns = t_draws(np.random.default_rng(0), 1_200) * [0.002, 0.004, 0.004]
    market = dict(zip(BOOK, map(bars_of, returns.T), strict=True))
    return write_folder(tmp_path_factory.mktemp("prices"), market)


def test_it_keeps_to_its_bounds_and_compares_three_strategies(data, tmp_path):
    result = tailwatch(
        *("analyze", "allocate", data, "--json", "--report", tmp_path / "out.html"),
        *("--bounds", "BTCUSDT=0:70%", "--draws", 1024, "--start", "2024-02-18"),
    )
    assert result.returncode == 0, result.stderr
    found = json.loads(result.stdout)
    assert (found["horizon_seconds"], found["walk_forward"]["horizons"]) == (3600, 48)
    assert sum(found["weights"].values()) == pytest.approx(1)
    assert found["weights"]["BTCUSDT"] == pytest.approx(0.7)
    records = found["walk_forward"]["strategies"]
    assert records["least_cvar"]["volatility"] < records["equal_weights"]["volatility"]
    assert "The frontier" in (tmp_path / "out.html").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--bounds", "BTCUSD=0:1"], "BTCUSD is not among the symbols"),
        (["--bounds", "BTCUSDT=0.5"], "is not a range such as"),
        (["--min-weight", "0.6", "--max-weight", "0.5"], "0.6 to 0.5 is not a range"),
        (["--max-weight", "0.2"], "allow only 0 to 0.6"),
        (["--symbols", "BTCUSDT"], "needs two symbols"),
        (["--fee", "5"], "--fee"),
        (["--horizon", "24h"], "too little history"),
    ],
)
def test_a_mistake_is_named(data, flags, message, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["tailwatch", "analyze", "allocate", str(data), *flags])
    assert run_app() == 2
    assert message in capsys.readouterr().err
