"""A change analysis as JSON and as tables."""

from collections.abc import Iterator
from dataclasses import dataclass

from tailwatch.cli.output import Table, cell, p_value
from tailwatch.cli.views.copula_fits import fit_document, ranking_table
from tailwatch_engine.core.times import DAY, format_time
from tailwatch_engine.research.changes.study import CONFIDENCES, ChangeAnalysis
from tailwatch_engine.research.sample import FilteredSample


@dataclass(frozen=True)
class RiskSummary:
    copula: str
    confidence: float
    mean_var: float
    mean_es: float
    breach_rate: float


@dataclass(frozen=True)
class ChangesView:
    sample: FilteredSample
    analysis: ChangeAnalysis

    @property
    def heading(self) -> str:
        pair, count = "/".join(self.sample.symbols), len(self.sample.times)
        return f"{pair}: {count:,} returns, {self.when(0)} to {self.when(count - 1)}"

    def time(self, row: int) -> str:
        return format_time(self.sample.times[row])

    def when(self, row: int) -> str:
        """The time, less what daily or whole-minute bars do not need."""
        return self.time(row)[: 16 if (self.sample.times % DAY).any() else 10].replace("T", " ")

    def risk(self) -> list[RiskSummary]:
        risk = self.analysis.risk
        return [
            RiskSummary(name, level, var.mean(), es.mean(), (risk.losses > var).mean())
            for index, level in enumerate(CONFIDENCES)
            for name, paths in (("static", risk.static), ("dynamic", risk.dynamic))
            for var, es in [paths[:, index].T]
        ]

    def document(self) -> dict[str, object]:
        analysis = self.analysis
        return {
            "symbols": self.sample.symbols,
            "observations": len(self.sample.times),
            "copulas": list(map(fit_document, analysis.ranking)),
            "tests": {"T": analysis.one_copula, "R": analysis.family},
            "changes": [{"time": self.time(cut.row), **vars(cut)} for cut in analysis.cuts],
            "segments": [
                {
                    "start": self.time(s.first),
                    "end": self.time(s.end - 1),
                    "observations": s.end - s.first,
                }
                | fit_document(s.static)
                | {"recursions": s.recursions, "dynamic_log_likelihood": s.dynamic_log_likelihood}
                for s in analysis.segments
            ],
            "risk": self.risk(),
        }

    def tables(self) -> Iterator[Table]:
        analysis = self.analysis
        yield ranking_table("1. Families on the whole sample, best first by AIC", analysis.ranking)
        tests = {"T: this one copula": analysis.one_copula, "R: any of its family": analysis.family}
        yield Table(
            f"2. Does {analysis.ranking[0].copula.name} fit?",
            ["Test", "Statistic", "Bootstrap p", "χ² p"],
            [
                [name, f"{t.statistic:,.1f}", p_value(t.p_value), p_value(t.chi_squared_p_value)]
                for name, t in tests.items()
            ],
            "Trust the bootstrap, whose least p is 0.005.",
        )
        yield Table(
            "3. Changes",
            ["From", "Of", "Statistic", "p"],
            [
                [
                    self.when(c.row),
                    c.kind,
                    f"{c.statistic:.2f}",
                    "" if c.p_value is None else p_value(c.p_value),
                ]
                for c in analysis.cuts
            ],
            "Statistic: for a family, the log-likelihood gained; for a parameter, √Zn."
            if analysis.cuts
            else "None found.",
            words=2,
        )
        yield Table(
            "4. Segments, and their recursions",
            ["From", "Family", "", "Static", "r0", "r1", "s1", "Gain"],
            [
                [
                    *(("", "") if index else (self.when(s.first), s.static.copula.name)),
                    spec.name,
                    f"{s.static.copula.parameters[index]:.4g}",
                    *map(cell, vars(s.recursions[index]).values()),
                    "" if index else f"{s.dynamic_log_likelihood - s.static.log_likelihood:.1f}",
                ]
                for s in analysis.segments
                for index, spec in enumerate(s.static.copula.kind.parameters)
            ],
            "Gain: the log-likelihood that the recursions add to the static fit.",
            words=3,
        )
        yield Table(
            "5. Risk of an equally weighted book",
            ["Level", "Copula", "Mean VaR", "Mean ES", "Breaches"],
            [
                [
                    f"{r.confidence:.0%}",
                    r.copula,
                    f"{r.mean_var:.3%}",
                    f"{r.mean_es:.3%}",
                    f"{r.breach_rate:.2%}",
                ]
                for r in self.risk()
            ],
            f"On {len(analysis.risk.rows):,} dates, in sample: this is no backtest.",
            words=2,
        )
