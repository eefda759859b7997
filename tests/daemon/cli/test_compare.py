import contextlib
import json
import sqlite3
import subprocess

import numpy as np
import psutil
import pytest
from typer.testing import CliRunner

from tailwatch.cli.app import app
from tailwatch.cli.jobs.resume import resuming
from tailwatch_engine import Bars, FitError, InputError
from tailwatch_engine.research.challengers.trials import MODELS
from tailwatch_engine.research.compare.ranking import ModelComparison
from tests.support.live import TAILWATCH, is_alive, process, until
from tests.support.markets import market_of, write_folder
from tests.support.waves import waves

ROWS = waves("gaussian", 200).rows
MARKET = market_of(np.column_stack((ROWS.u, ROWS.v, ROWS.u[::-1])))
PAIR = dict(list(MARKET.items())[:2])


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_folder(tmp_path_factory.mktemp("prices"), MARKET)


def compare(*arguments):
    """In this process, which has the libraries loaded."""
    words = ["analyze", "compare", *map(str, arguments)]
    return CliRunner().invoke(app, words, catch_exceptions=False)


def test_with_only_data_it_ranks_every_model_and_says_how(data):
    text = " ".join(compare(data).stdout.split())
    assert all(f" {model} " in text for model in MODELS)
    assert "The last 67 rows are scored. Every model is refitted every 50 rows" in text
    assert "did not converge" not in text


def test_a_failed_model_is_named_everywhere_and_ranked_nowhere(data, tmp_path, monkeypatch):
    def failing(trial):
        raise FitError("<b>stuck</b>")

    monkeypatch.setitem(MODELS, "hmm", failing)
    flags = "--symbols", ",".join(MARKET), "--models", "hmm,gpcc-gaussian", "--workers", 1
    result = compare(data, *flags, "--json", "--report", tmp_path / "r.html")
    pairs, page = json.loads(result.stdout)["pairs"], (tmp_path / "r.html").read_text()
    assert [pair["symbols"][1] for pair in pairs] == ["ETHUSDT", "SOLUSDT"]
    *ranked, hmm = pairs[0]["models"]
    assert [model["rank"] for model in ranked] == [1, 2, 3]
    assert (hmm["rank"], hmm["log_density"], hmm["converged"]) == (None, None, False)
    assert "hmm is not ranked, as 2 of its 2 fits failed" in result.stderr
    assert "did not converge" in page
    assert "&lt;b&gt;stuck" in page
    assert "correlation, with its band" in page


async def test_a_killed_run_resumes_and_leaves_no_worker(data, tmp_path):
    file = tmp_path / "kept.db"
    flags = ["--models", "gpcc-gaussian", "--last", "6", "--refit-every", "1", "--json"]

    def kept():
        with contextlib.suppress(sqlite3.Error), contextlib.closing(sqlite3.connect(file)) as db:
            return db.execute("SELECT count(*) FROM results").fetchone()[0]
        return 0

    command = [*TAILWATCH, "analyze", "compare", data, *flags, "--workers", 2, "--resume", file]
    with process(*command, stdout=subprocess.DEVNULL) as first:
        await until(lambda: kept() >= 3)
        workers = psutil.Process(first.pid).children()
    assert len(workers) == 3  # with multiprocessing's resource tracker
    await until(lambda: not any(map(is_alive, workers)))
    assert kept() < 30
    assert compare(data, *flags, "--resume", file).stdout == compare(data, *flags).stdout
    assert kept() == 30


@pytest.mark.parametrize(
    ("growth", "kind", "why"),
    [(2.0, FitError, "too few marginals"), (1.0, InputError, "the series is too short")],
)
def test_a_pair_that_cannot_be_fitted_costs_no_other_pair(tmp_path, growth, kind, why):
    first, second, third = MARKET
    bars = MARKET[second]
    steady = growth ** (np.arange(5 - len(bars), 0) / 100) * bars.close[-5]
    still = Bars.of(bars.seconds, bars.starts, np.append(steady, bars.close[-5:]))
    data = write_folder(tmp_path / "prices", MARKET | {second: still})
    flags = "--models", "const-t", "--workers", 1, "--json", "--symbols"
    result = compare(data, *flags, ",".join(MARKET))
    assert [pair["symbols"] for pair in json.loads(result.stdout)["pairs"]] == [[first, third]]
    assert f"{first}/{second} is left out: {why}" in result.stderr
    with pytest.raises(kind, match=why):
        compare(data, *flags, f"{first},{second}")


def test_only_jobs_that_are_new_are_run(tmp_path):
    def jobs_run(market, models):
        run = []

        def noting(function, jobs):
            return (function(job) for job in jobs if not run.append(job))

        with resuming(tmp_path / "kept.db", noting) as mapper:
            ModelComparison.of(market, models, scored=20, stride=10).run(mapper)
        return len(run)

    other = dict(zip(PAIR, list(MARKET.values())[::2], strict=True))
    runs = (PAIR, []), (PAIR, []), (PAIR, ["tvc"]), (other, [])
    assert [jobs_run(*run) for run in runs] == [8, 0, 2, 6]


def test_another_file_is_refused_and_left_alone(data, tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "state.db")) as database:
        database.execute("CREATE TABLE bars (close)")
    for file in (tmp_path / "state.db", data / "BTCUSDT.csv"):
        before = file.read_bytes()
        with pytest.raises(InputError, match=file.name):
            compare(data, "--resume", file, "--workers", 1)
        assert file.read_bytes() == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--models hmm,gp", "--models: 'gp' is not a model"),
        ("--symbols BTCUSDT", "needs two symbols"),
        ("--paper", "BTCUSDT/ETHUSDT: the series is too short"),
        ("--window 10", "at least 80 rows"),
        ("--workers 0", "--workers"),
        ("--workers 2 --scheduler 127.0.0.1:1", "not both"),
    ],
)
def test_mistakes_are_named(data, flags, message):
    with pytest.raises(InputError, match=message):
        compare(data, *flags.split())
