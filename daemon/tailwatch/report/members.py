"""What each member of a firm adds to its risk, and whether it can be trusted."""

from collections.abc import Mapping
from dataclasses import dataclass

from tailwatch.report.report import Report
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.risk.results import PortfolioRisk


@dataclass(frozen=True)
class Member:
    """By confidence, `part` is its share of the firm's CVaR, and `alone` its own CVaR."""

    name: str
    missing: Missing | None
    in_doubt: bool
    part: Mapping[float, float]
    alone: Mapping[float, float]


def members_of(report: Report, horizon: int, firm: PortfolioRisk) -> list[Member]:
    found, portfolio = [], report.settings.portfolios.get(firm.portfolio)
    for name in portfolio.members if portfolio else ():
        books = report.settings.books_within(name)
        part = {m.confidence: sum(m.by_owner.get(n, 0.0) for n in books) for m in firm.measures}
        for own in report.risks_of(name, horizon):
            alone = {m.confidence: m.cvar for m in own.measures}
            found.append(Member(name, own.missing, report.in_doubt(own), part, alone))
    return found


def saved_together(members: list[Member]) -> dict[float, float]:
    """By confidence, the members' own CVaRs less the firm's. Empty while one is unknown."""
    if not (members and all(each.alone and each.part for each in members)):
        return {}
    return {c: sum(each.alone[c] - each.part[c] for each in members) for c in members[0].part}
