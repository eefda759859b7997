import csv
import json

import numpy as np
import pytest

from tailwatch.simulator.synthetic import START
from tailwatch_engine import PairCopula
from tailwatch_engine.core.times import format_time
from tests.support.live import tailwatch
from tests.support.markets import market_of, minutes, rescaled, write_folder

BOOK = ("--weights", "BTCUSDT=0.5,eth/usdt=-0.2", "--horizon", "5m")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_folder(tmp_path_factory.mktemp("prices"), minutes())


def document(*arguments):
    result = tailwatch(*arguments, "--json")
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_risk_gives_contributions_and_stress(data):
    result = document(
        "risk",
        data,
        *BOOK,
        "--shock",
        "BTCUSDT=-15%",
        "--shock",
        "SOLUSDT<=-5%",
        "--reverse",
        "0.01",
    )
    assert (result["time"], result["horizon_seconds"]) == (format_time(START + 86_400), 300)
    for level in result["risk"]:
        assert (
            0 < level["var"] < level["cvar"] == pytest.approx(sum(level["contributions"].values()))
        )
    moves, loss = result["stress"]["moves"], result["stress"]["loss"]
    assert moves["ETHUSDT"]["p05"] < moves["ETHUSDT"]["median"] < moves["ETHUSDT"]["p95"] < 0
    assert moves["SOLUSDT"]["p95"] <= -0.05
    assert loss["median"] == pytest.approx(0.075 + 0.2 * moves["ETHUSDT"]["median"], rel=1e-3)
    assert (loss["naive"], len(result["ladder"]["rungs"])) == (0.075, 12)
    reverse = result["reverse"]["moves"]
    assert 0.5 * reverse["BTCUSDT"] - 0.2 * reverse["ETHUSDT"] == pytest.approx(-0.01, rel=1e-3)


def test_risk_replays_a_period_in_a_table(data):
    times = np.array([START + 7200, START + 10_800])
    result = tailwatch("risk", data, *BOOK, "--replay", "/".join(map(format_time, times)))
    btc, eth = (np.divide(*minutes()[s].closes_at(times[::-1])) - 1 for s in ("BTCUSDT", "ETHUSDT"))
    assert f"Loss: median {0.2 * eth - 0.5 * btc:.5f}" in result.stdout


def test_a_backtest_writes_its_files_and_agrees_with_risk(data, tmp_path):
    span = ("--start", format_time(START - 1), "--end", format_time(START + 6 * 3600))
    files = (
        "--forecasts",
        tmp_path / "f.csv",
        "--given",
        "BTCUSDT",
        "--conditional",
        tmp_path / "c.csv",
    )
    verdict = document("backtest", data, *BOOK, *span, *files, "--report", tmp_path / "r.html")
    forecasts, conditionals = rows(tmp_path / "f.csv"), rows(tmp_path / "c.csv")
    assert list(forecasts[0]) == ["time", "horizon_seconds", "confidence", "var", "cvar"]
    assert list(conditionals[0]) == ["time", "symbol", "p05", "median", "p95"]
    assert (len(forecasts), len(conditionals), verdict["risk"][0]["observations"]) == (146, 72, 72)
    moment = document("risk", data, *BOOK, "--at", forecasts[-1]["time"])
    assert moment["risk"][1]["cvar"] == pytest.approx(float(forecasts[-1]["cvar"]), rel=1e-6)
    page = (tmp_path / "r.html").read_text()
    assert page.count('class="plotly-graph-div"') == 3
    assert "<script src" not in page
    assert "Christoffersen" in tailwatch("backtest", data, *BOOK, *span).stdout


def test_the_vine_says_when_the_t_copula_serves_its_stress(data):
    arguments = ("risk", data, *BOOK, "--model", "vine", "--shock", "ETHUSDT=-3%")
    assert document(*arguments)["stress"]["copula"] == "vine"
    assert "t copula" in tailwatch(*arguments, "--correlation", "0.5").stderr


def test_classic_gives_the_pairs_that_its_figures_are_drawn_from(data):
    found = document("risk", data, *BOOK, "--model", "classic")
    drawn = {each["pair"]: each for each in found["pairs"] if each["in_var"]}
    tree = found["copula_parameters"]["first_tree"]
    assert (found["copula"], drawn.keys()) == ("vine", tree.keys())
    for pair, each in drawn.items():
        values = {"student": [each["rho"], each["nu"]], "gumbel": [each["delta"]]}[each["family"]]
        assert tree[pair] == {key: each[key] for key in ("family", "rotation")} | {
            "parameters": values
        }


def test_analyze_fit_ranks_the_true_family_first(data):
    result = document("analyze", "fit", data, "--symbols", "BTCUSDT,ETHUSDT")
    assert {"mu", "omega", "alpha", "beta"} <= result["margins"]["ETHUSDT"].keys()
    assert result["copulas"][0]["family"] == "student"
    assert result["copulas"][0]["parameters"][0] == pytest.approx(0.92 * 0.9, abs=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--horizon", "30s"), "30s is finer than the 1m bars"),
        (("--horizon", "24h"), "too little history"),
        (("--shock", "BTCUSDT=-100%"), "cannot fall by 100%"),
        (("--weights", "BTCUSTD=1"), "did you mean BTCUSDT?"),
        (("--weights", "BTCUSDT=half"), "--weights: BTCUSDT: 'half' is not a number"),
        (("--at", "2099-01-01"), "after the prices end"),
        (("--draws", "3"), "draws must be"),
    ],
)
def test_a_mistake_exits_with_status_2_and_no_traceback(data, arguments, message):
    result = tailwatch("risk", data, *BOOK, *arguments, "--json")
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr
    assert "Traceback" not in result.stderr


def test_the_papers_static_copulas_are_reproduced(market_data):
    path = market_data / "equity-indices" / "sp500_nasdaq_daily.csv"
    found = {
        c["family"]: c["parameters"][0]
        for c in document("analyze", "fit", path, "--innovations", "normal")["copulas"]
    }
    paper = {
        "gaussian": 0.8116,
        "student": 0.8143,
        "gumbel": 2.461,
        "clayton": 1.659,
        "frank": 8.391,
    }
    assert {family: found[family] for family in paper} == pytest.approx(paper, rel=0.01)


def test_the_default_model_beats_garch_t_on_real_days(market_data):
    book = (
        "--weights",
        "BTCUSDT=0.5,ETHUSDT=0.3,SOLUSDT=0.2",
        "--horizon",
        "24h",
        "--start",
        "2023-01-01",
    )
    level = document("backtest", market_data / "binance-spot-1h", *book)["risk"][1]
    assert level["loss_ratio"] < 0.92
    assert level["kupiec_p"] > 0.05


def test_alarms_lists_the_break_and_the_crash(data):
    arguments = (
        "alarms",
        data,
        "--weights",
        "BTCUSDT=1,SOLUSDT=1",
        "--horizon",
        "5m",
        "--start",
        format_time(START),
    )
    found = {alarm["kind"]: alarm for alarm in document(*arguments)["alarms"][::-1]}
    assert (found["risk_surge"]["subject"], found["risk_surge"]["severity"]) == ("book", "critical")
    shift = found["dependence_shift"]
    assert (shift["subject"], shift["changed_at"] < shift["time"]) == ("BTCUSDT/SOLUSDT", True)
    assert "dependence_shift" in tailwatch(*arguments).stdout
    refused = tailwatch(*arguments, "--horizon", "24h")
    assert (refused.returncode, "too little history" in refused.stderr) == (2, True)


def test_analyze_changes_dates_a_change_and_writes_its_report(tmp_path):
    rng = np.random.default_rng(1)
    u = np.hstack([PairCopula("gaussian", (rho,)).sample(400, rng) for rho in (0.85, 0.3)]).T
    folder = write_folder(tmp_path / "prices", market_of(u))
    result = document("analyze", "changes", folder, "--report", tmp_path / "r.html")
    ((change,), segments) = result["changes"], result["segments"]
    assert (change["kind"], change["row"]) == ("parameter", pytest.approx(400, abs=15))
    assert [segment["parameters"][0] for segment in segments] == pytest.approx([0.85, 0.3], abs=0.1)
    assert 0 < result["tests"]["R"]["p_value"] <= 1
    assert "Dependence through time" in (tmp_path / "r.html").read_text()
    assert change["time"][:10] in tailwatch("analyze", "changes", folder).stdout


def test_risk_finds_the_hedge_with_least_cvar(data):
    book = ("--weights", "ETHUSDT=1", "--horizon", "5m")
    hedge = document("risk", data, *book, "--hedge", "btcusdt")["hedge"]
    cvars = [
        document("risk", data, *book, "--weights", f"ETHUSDT=1,BTCUSDT={hedge['weight'] + step}")[
            "risk"
        ][1]["cvar"]
        for step in (-0.1, 0, 0.1)
    ]
    assert (hedge["symbol"], hedge["cvar"]) == ("BTCUSDT", pytest.approx(cvars[1], rel=1e-5))
    assert cvars[0] > cvars[1] < cvars[2]


def test_a_backtest_replays_a_hedging_policy_through_the_crash(data):
    book = (
        "--weights",
        "BTCUSDT=1",
        "--horizon",
        "5m",
        "--start",
        format_time(START),
        "--hedge",
        "BTCUSDT",
    )
    result = document("backtest", data, *book, "--limit", "0.006")["hedging"]
    assert result["hedged"]["max_drawdown"] < 0.8 * result["unhedged"]["max_drawdown"]
    assert result["hedged"]["cost"] > 0 == result["unhedged"]["cost"]
    assert "Worst drawdown" in tailwatch("backtest", data, *book, "--limit", "9").stdout


def test_a_short_hedge_earns_funding_and_its_report_sets_cost_against_tail(data, tmp_path):
    times = range(START - 3600, START + 90_000, 300)
    (rates := tmp_path / "rates.csv").write_text(
        "time,rate\n" + "".join(f"{time},0.0001\n" for time in times)
    )
    book = "--weights", "BTCUSDT=2", "--horizon", "5m", "--start", format_time(START)
    policy = "--hedge", "BTCUSDT", "--limit", "0.012", "--funding", rates
    result = document("backtest", data, *book, *policy, "--report", tmp_path / "r.html")["hedging"]
    # Each of the day's 288 horizons pays the rate once, on the hedge.
    assert result["funding"] == pytest.approx(-0.0001 * 288 * 2 * result["mean_hedge"], rel=0.01)
    assert (result["share_with_funding"], result["mean_hedge"] > 0.05) == (1, True)
    page = (tmp_path / "r.html").read_text()
    assert all(title in page for title in ("The hedge through time", "Cost against tail"))


def test_further_books_on_one_walk_get_the_figures_that_they_get_alone(data, tmp_path):
    other, span = "BTCUSDT=-1,ETHUSDT=1", ("--start", format_time(START + 72_000), "--workers", 1)
    both = document(
        "backtest", data, *BOOK, *span, "--also", other, "--forecasts", tmp_path / "f.csv"
    )
    alone = document(
        "backtest", data, *BOOK, *span, "--weights", other, "--forecasts", tmp_path / "alone.csv"
    )
    assert both["also"] == {other: alone["risk"]} != {other: both["risk"]}
    assert rows(tmp_path / "f-2.csv") == rows(tmp_path / "alone.csv") != rows(tmp_path / "f.csv")


def test_workers_change_no_figure_of_a_backtest(data, tmp_path):
    for workers in (1, 2):
        flags = "--start", format_time(START + 36_000), "--workers", workers
        document("backtest", data, *BOOK, *flags, "--forecasts", tmp_path / f"{workers}.csv")
    assert len(rows(tmp_path / "1.csv")) > 256  # over more than one block of forecasts
    assert rows(tmp_path / "1.csv") == rows(tmp_path / "2.csv")


def test_risk_between_a_horizons_bars_sees_a_crash_in_the_finer_ones(tmp_path):
    market = {s: rescaled(bars, START + 60, 0.9) for s, bars in minutes(5, 0.1).items()}
    data, book = write_folder(tmp_path, market), ("--weights", "BTCUSDT=1")
    before, hour, five_minutes = (
        document("risk", data, *book, "--horizon", horizon, "--at", format_time(START + late))
        for horizon, late in (("1h", 60), ("1h", 120), ("5m", 120))
    )
    assert hour["time"] == format_time(START + 120)
    calm, longer, shorter = (each["risk"][-1]["var"] for each in (before, hour, five_minutes))
    assert longer > shorter > 3 * calm


def test_a_release_raises_the_forecast_and_the_policy_does_not_trade_for_it(data, tmp_path):
    (events := tmp_path / "events.csv").write_text(f"time,kind\n{format_time(START + 600)},cpi\n")
    span = ("--start", format_time(START), "--end", format_time(START + 1_500))
    policy = ("--hedge", "BTCUSDT", "--limit", "0.004", "--forecasts", tmp_path / "f.csv")
    hedging = document("backtest", data, *BOOK, *span, *policy, "--calendar", events)["hedging"]
    cvars = [float(row["cvar"]) for row in rows(tmp_path / "f.csv") if row["confidence"] == "0.99"]
    assert max(cvars[:2]) < 0.002 < 0.004 < cvars[2]
    assert (hedging["hedged"]["trades"], hedging["scheduled_breaches"] > 0) == (0, True)
