"""The doctor's findings, for people and as JSON."""

import textwrap
from collections import Counter
from itertools import groupby

from rich.console import Console
from rich.text import Text

from tailwatch.core.sources import SIMULATED, simulation_notice
from tailwatch.core.wording import counted
from tailwatch.doctor.examination import Diagnosis
from tailwatch.doctor.findings import Finding, Status

_MARKS = {
    Status.OK: ("ok", "green"),
    Status.WARNING: ("warn", "yellow"),
    Status.FAILED: ("FAIL", "bold red"),
    Status.SKIPPED: ("skip", "magenta"),
}
_INDENT, _WIDEST = 8, 110


def checklist_document(diagnosis: Diagnosis) -> dict[str, object]:
    return {"ok": diagnosis.is_well, "source": diagnosis.source, "checks": diagnosis.findings}


def show_checklist(diagnosis: Diagnosis, heading: str) -> None:
    console = Console(highlight=False, soft_wrap=True)
    width = max(min(console.width, _WIDEST), 4 * _INDENT)
    console.print(Text(textwrap.fill(heading, width), "bold"))
    if diagnosis.source in SIMULATED:
        console.print(Text(simulation_notice(diagnosis.source), "bold yellow"))
    for title, findings in groupby(diagnosis.findings, lambda finding: finding.section):
        console.print(Text(f"\n{title}", "bold cyan"))
        said = ""
        for finding in findings:
            console.print(_entry(finding, width))
            if finding.remedy:
                remedy = "As above." if finding.remedy == said else finding.remedy
                console.print(Text(_wrapped(f"Remedy: {remedy}", width), "cyan"))
            said = finding.remedy
    console.print(Text(f"\n{_verdict(diagnosis)}", "bold"))


def _entry(finding: Finding, width: int) -> Text:
    mark, style = _MARKS[finding.status]
    lines = _wrapped(f"{finding.name}: {finding.detail}", width)
    text = Text.assemble((f"  {mark}".ljust(_INDENT), style), lines[_INDENT:])
    text.stylize("bold", _INDENT, _INDENT + len(finding.name))
    return text


def _wrapped(text: str, width: int) -> str:
    """Paths and symbols stay whole, so that they can be copied."""
    indent = " " * _INDENT
    return textwrap.fill(
        text,
        width,
        initial_indent=indent,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _verdict(diagnosis: Diagnosis) -> str:
    counts = Counter(finding.status for finding in diagnosis.findings)
    parts = {
        Status.FAILED: f"{counts[Status.FAILED]} failed",
        Status.SKIPPED: f"{counts[Status.SKIPPED]} not checked",
        Status.WARNING: counted(counts[Status.WARNING], "warning"),
        Status.OK: f"{counts[Status.OK]} passed",
    }
    tally = ", ".join(text for status, text in parts.items() if counts[status])
    return f"{'All is well' if diagnosis.is_well else 'Something is wrong'}: {tally}."
