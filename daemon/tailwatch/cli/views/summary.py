"""A report, for a terminal."""

from functools import partial

from rich.console import Group
from rich.text import Text

from tailwatch.cli.output import UNKNOWN, Table, cell
from tailwatch.core.wording import dollars, percent
from tailwatch.report.readiness import why_not_ready
from tailwatch.report.report import Report
from tailwatch_engine.core.times import distance_from_an_hour, format_duration, format_time

_ALARMS_SHOWN = 3


_dollars = partial(dollars, places=0)


def one_line(report: Report) -> str:
    """For output that is not a terminal."""
    if reasons := why_not_ready(report):
        return f"not ready: {reasons[0]}"
    figures = [
        f"{risk.portfolio} {format_duration(h.horizon)} {_dollars(risk.measures[-1].var)}"
        for h, risk in report.risks()
        if risk.measures
    ]
    level = max(report.settings.risk.confidences)
    time = format_time(report.snapshot.time)
    return f"{time} ({report.source}) {percent(level)} VaR: {', '.join(figures)}"


def summary(report: Report, label: str, address: str) -> Group:
    head = Text.assemble(("Tailwatch  ", "bold"), (label, "bold yellow"), f"\nhttp://{address}/")
    if not any(risk.measures for _, risk in report.risks()):
        return Group(head, Text(one_line(report)))
    h = min(report.snapshot.horizons, key=lambda h: distance_from_an_hour(h.horizon))
    head.append(f"  market time {format_time(report.snapshot.time)}\n")
    head.append("  ".join(f"{symbol} {price:,.6g}" for symbol, price in h.prices.items()) + "\n")
    names = list(report.settings.portfolios)
    risk = [
        [format_duration(each.horizon)]
        + [
            text
            for p in each.portfolios
            for text in (
                [p.missing.cause, ""]
                if p.missing
                else map(_dollars, (p.measures[-1].var, p.measures[-1].cvar))
            )
        ]
        for each in report.snapshot.horizons
    ]
    stress = [
        [result.scenario]
        + [_dollars(result.losses[n].median) if n in result.losses else UNKNOWN for n in names]
        + [cell(result.likelihood, ".1e")]
        for _, result in report.scenarios()
    ]
    pairs = [
        [
            "/".join(pair),
            d.family,
            cell(d.rho),
            cell(d.nu, ".1f"),
            cell(d.delta, ".2f"),
            "in VaR" if d.in_var else "indicator",
        ]
        for pair, d in h.pairs.items()
    ]
    level = percent(max(report.settings.risk.confidences))
    return Group(
        head,
        Table(
            "", [f"Risk at {level}", *(f"{n} {m}" for n in names for m in ("VaR", "CVaR"))], risk
        ),
        Table("", ["Median loss if", *names, "chance"], stress),
        Table(
            "",
            [f"Dependence, {format_duration(h.horizon)}", "family", "ρ", "ν", "δ", "use"],
            pairs,
            words=2,
        ),
        *(
            Text(f"! {alarm.summary}", "bold red" if alarm.severity == "critical" else "yellow")
            for alarm in report.snapshot.alarms.active[-_ALARMS_SHOWN:]
        ),
    )
