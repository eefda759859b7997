"""A study of allocation as JSON and as tables."""

from dataclasses import dataclass

from tailwatch.cli.output import Table, cell
from tailwatch.core.wording import percent
from tailwatch_engine.core.times import format_duration, format_time
from tailwatch_engine.research.allocation.study import (
    PAST_HORIZONS,
    Allocation,
    AllocationRules,
    AllocationStudy,
    WalkForward,
)

NAMES = {
    "least_cvar": "Least CVaR",
    "minimum_variance": "Minimum variance",
    "equal_weights": "Equal weights",
}

_BAR_WIDTH = 20


@dataclass(frozen=True)
class AllocationView:
    study: AllocationStudy
    rules: AllocationRules
    horizon: int
    confidence: float

    @property
    def measure(self) -> str:
        return f"{percent(self.confidence)} {format_duration(self.horizon)} CVaR"

    @property
    def heading(self) -> str:
        count, target = len(self.best.weights), self.rules.target_return
        aim = "" if target is None else f", for at least {target:.1%} a year"
        return f"Least {self.measure} of {count} symbols at {format_time(self.study.time)}{aim}"

    @property
    def best(self) -> Allocation:
        return self.study.allocations["least_cvar"]

    def document(self) -> dict[str, object]:
        study = self.study
        return {
            "time": format_time(study.time),
            "horizon_seconds": self.horizon,
            "confidence": self.confidence,
            **vars(self.best),
            "rivals": {name: a for name, a in study.allocations.items() if a is not self.best},
            "frontier": study.frontier,
            "walk_forward": self._walk_document(study.walk) if study.walk else None,
            "notes": study.notes,
        }

    def _walk_document(self, walk: WalkForward) -> dict[str, object]:
        return {
            "start": format_time(walk.times[0]),
            "end": format_time(walk.times[-1]),
            "horizons": len(walk.times) - 1,
            "rebalances": walk.rebalances,
            "cost_per_dollar": self.rules.cost,
            "strategies": {
                name: {key: value for key, value in vars(record).items() if key != "wealth"}
                for name, record in walk.records.items()
            },
        }

    def tables(self) -> list[Table]:
        walk = [self._walk(self.study.walk)] if self.study.walk else []
        return [self._weights(), self._now(), self._frontier(), *walk]

    def _weights(self) -> Table:
        best, rival = self.best, self.study.allocations["minimum_variance"]
        held = [s for s, w in best.weights.items() if max(abs(w), abs(rival.weights[s])) >= 5e-4]
        rows = [
            [
                symbol,
                f"{best.weights[symbol]:.1%}",
                f"{best.contributions.get(symbol, 0.0):.2%}",
                f"{rival.weights[symbol]:.1%}",
            ]
            for symbol in sorted(held, key=lambda symbol: -best.weights[symbol])
        ]
        rest = len(best.weights) - len(held)
        return Table(
            "Weights",
            ["Symbol", NAMES["least_cvar"], "Its part of CVaR", NAMES["minimum_variance"]],
            rows,
            f"Symbols that neither holds: {rest}." if rest else "",
        )

    def _now(self) -> Table:
        rows = [
            [NAMES[name], f"{a.var:.2%}", f"{a.cvar:.2%}", f"{a.expected_return:.1%}"]
            for name, a in self.study.allocations.items()
        ]
        note = f"A return is the mean of up to {PAST_HORIZONS} past horizons, and is mostly noise."
        return Table("Under the model", ["", "VaR", "CVaR", "Return a year"], rows, note)

    def _frontier(self) -> Table:
        widest, rows = max(point.cvar for point in self.study.frontier), []
        for point in self.study.frontier:
            largest = max(point.weights, key=point.weights.__getitem__)
            rows.append(
                [
                    "█" * round(_BAR_WIDTH * point.cvar / widest),
                    f"{point.cvar:.2%}",
                    f"{point.expected_return:.1%}",
                    f"{largest} {point.weights[largest]:4.0%}",
                ]
            )
        return Table("The frontier", ["", "CVaR", "Return a year", "Largest weight"], rows)

    def _walk(self, walk: WalkForward) -> Table:
        rows = [
            [
                NAMES[name],
                f"{record.total_return:.1%}",
                cell(record.volatility, ".1%"),
                cell(record.cvar, ".2%"),
                f"{record.max_drawdown:.1%}",
                f"{record.turnover:.1f}",
                f"{record.cost:.2%}",
            ]
            for name, record in walk.records.items()
        ]
        return Table(
            f"Walked forward from {format_time(walk.times[0])}, after costs",
            ["", "Return", "Volatility", "Real CVaR", "Drawdown", "Turnover", "Cost"],
            rows,
            f"{len(walk.times) - 1:,} horizons and {walk.rebalances:,} rebalances, "
            f"at {self.rules.cost:.3%} of each dollar traded.",
        )
