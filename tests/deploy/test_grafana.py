import re
import subprocess
import sys
from string import Template

from tailwatch.metrics.definitions import Metric
from tests.support.live import TAILWATCH, Client, free_port, process, until
from tests.support.monitoring import BOARDS, DEPLOY, FOLDER, PANELS, prometheus, query

# The demo has no account or peer, and may hedge every breach. These queries need only be valid.
NOT_IN_THE_DEMO = re.compile(
    "tailwatch_(positions_unsure|key_expiry|breach_unhedged|hedge_quantity|alert_posts|margin_gap"
    "|stress_orders)"
)


def test_the_committed_json_is_current(tmp_path):
    subprocess.run([sys.executable, DEPLOY / "grafana" / "generate.py", tmp_path], check=True)
    fresh, committed = (
        {p.name: p.read_text() for p in folder.iterdir()} for folder in (tmp_path, FOLDER)
    )
    assert fresh == committed, "run `make generate`"


def test_boards_have_their_variables_and_panels_their_descriptions_units_and_gaps():
    assert len(BOARDS) == 5
    for board in BOARDS:
        assert [v["name"] for v in board["templating"]["list"]] == [
            "datasource",
            "portfolio",
            "horizon",
        ]
    for panel in PANELS:
        defaults = panel["fieldConfig"]["defaults"]
        assert panel["description"]
        assert defaults["unit"]
        assert panel["gridPos"]["x"] + panel["gridPos"]["w"] <= 24
        assert not defaults.get("custom", {}).get("spanNulls")
        assert all(
            defaults["unit"] == "currencyUSD"
            for target in panel["targets"]
            if "_usd" in target["expr"]
        )


def test_every_metric_that_a_panel_names_exists():
    queries = " ".join(target["expr"] for panel in PANELS for target in panel["targets"])
    assert set(re.findall(r"\btailwatch_\w+", queries)) <= {m.full_name for m in Metric}


async def test_every_query_has_an_answer_from_prometheus_scraping_the_demo(tmp_path, program):
    demo = Client(f"127.0.0.1:{free_port()}")
    expressions = [target["expr"] for panel in PANELS for target in panel["targets"]]
    expressions += [note["expr"] for board in BOARDS for note in board["annotations"]["list"]]
    with process(
        *TAILWATCH, "demo", "--listen", demo.address, "--speed", 600, stdout=subprocess.DEVNULL
    ):
        async with prometheus(tmp_path, program, [demo.address]) as server:
            await until(demo.ready)
            await until(lambda: query(server, "tailwatch_goodness_of_fit_p_value"))
            for variable in BOARDS[0]["templating"]["list"][1:]:
                metric, label = re.fullmatch(
                    r"label_values\((\w+), (\w+)\)", variable["query"]
                ).groups()
                assert {"main", "5m"} & {
                    row["metric"][label] for row in await query(server, metric)
                }
            # The overview's table joins its columns by portfolio, so each may have no other label.
            (books,) = (panel for panel in PANELS if panel["title"] == "Every portfolio")
            for target in books["targets"]:
                rows = await query(server, target["expr"].replace("$horizon", "1h"))
                assert {tuple(row["metric"]) for row in rows} == {("portfolio",)}
            # The demo has no 5m limit, and has not run for 50 hours, so each query may use either.
            for template in map(Template, expressions):
                filled = [
                    template.safe_substitute(portfolio="short_put", horizon=horizon)
                    for horizon in ("5m", "1h")
                ]
                answers = [await query(server, expression) for expression in filled]
                assert any(answers) or NOT_IN_THE_DEMO.search(filled[0]), filled
