import json
import re
from pathlib import Path

import pytest
from openapi_spec_validator import validate

from docs.generate import pages
from tailwatch.metrics.definitions import Metric
from tests.support.markets import minutes, write_folder

ROOT = Path(__file__).parents[1]
DOCS = [*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md"), ROOT / "benchmarks" / "README.md"]
REFERENCE = ROOT / "docs" / "reference"


def test_the_reference_pages_are_current():
    assert pages() == {name: (REFERENCE / name).read_text() for name in pages()}, (
        "run `make generate`"
    )


def test_the_openapi_description_is_valid():
    validate(json.loads((REFERENCE / "openapi.json").read_text()))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("path", DOCS, ids=lambda path: str(path.relative_to(ROOT)))
def test_links_lead_somewhere(path):
    def is_broken(name, anchor):
        target = path.parent / name if name else path
        return not target.exists() or (anchor and anchor not in anchors(target))

    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", path.read_text())
    assert [link for link in links if is_broken(*link)] == []


def test_every_metric_named_in_docs_and_rules_exists():
    text = "".join(
        path.read_text() for path in [*DOCS, *(ROOT / "deploy" / "prometheus").glob("*.yml")]
    )
    assert set(re.findall(r"\btailwatch_\w+", text)) <= {m.full_name for m in Metric} | {
        "tailwatch_engine"
    }


def test_the_library_example_runs(tmp_path, monkeypatch, capsys):
    (example,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/how-to/library.md").read_text(), re.DOTALL
    )
    monkeypatch.chdir(write_folder(tmp_path, minutes(days_before=5)))
    exec(example, {})
    var, cvar = map(float, capsys.readouterr().out.split())
    assert 0 < var < cvar < 100_000
