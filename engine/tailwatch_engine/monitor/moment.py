"""One moment's prompt figures, and the snapshot that joins them with the latest slow ones."""

from collections.abc import Collection, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

from tailwatch_engine.alarms.incidents import AlarmState
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.monitor.calculator import RiskCalculator
from tailwatch_engine.monitor.present import present_greeks, present_margins
from tailwatch_engine.monitor.slow_passes import (
    Crashes,
    Details,
    Ladder,
    Medians,
    Pass,
    SlowFigures,
    crash_pass,
    ladder_pass,
    stress_pass,
)
from tailwatch_engine.monitor.snapshot import AWAITED, HorizonRisk, SlowStatus, Snapshot
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.liquidation import Margin
from tailwatch_engine.risk.market import Markets
from tailwatch_engine.risk.results import PortfolioRisk, ScenarioResult
from tailwatch_engine.risk.scenarios import Scenario

_Figure = TypeVar("_Figure")


@dataclass(frozen=True)
class Slow:
    """The latest passes of each kind, by horizon. They may be of earlier moments."""

    stress: Mapping[int, SlowFigures[Details]] = field(default_factory=dict)
    ladders: Mapping[int, SlowFigures[Ladder]] = field(default_factory=dict)
    crashes: SlowFigures[Crashes] | None = None  # they have no horizon

    def medians(self, horizon: int) -> Medians:
        earlier = (each.get(horizon) for each in (self.stress, self.ladders))
        return {key: m for each in earlier if each for key, m in each.medians.items()}


class Moment:
    """It belongs to the thread that made it. Its `markets` and snapshots may go to any other."""

    def __init__(
        self,
        calculators: Sequence[RiskCalculator],
        horizons: Sequence[HorizonRisk],
        alarms: AlarmState,
    ) -> None:
        config, first = calculators[0].config, calculators[0].market
        self.markets: Markets = {c.market.horizon: c.market for c in calculators}
        self._pairs = list(zip(calculators, horizons, strict=True))
        self._prompt = Snapshot(
            first.time,
            tuple(horizons),
            alarms,
            config.benchmark,
            present_margins(calculators, horizons),
            present_greeks(calculators),
            first.marks,
            next_event=config.spec.calendar.next_after(first.time) if first.time else None,
        )

    def stress(self, slow: Slow | None) -> Pass[dict[int, SlowFigures[Details]]]:
        """With no earlier passes at all, it leaves out the moves that liquidate."""
        found = {}
        for calculator, h in self._pairs:
            medians = slow.medians(h.horizon) if slow else None
            found[h.horizon] = yield from stress_pass(calculator, h.portfolios, medians)
        return found

    def ladders(self, horizons: Collection[int]) -> Pass[dict[int, SlowFigures[Ladder]]]:
        found = {}
        for calculator, h in self._pairs:
            if h.horizon in horizons:
                found[h.horizon] = yield from ladder_pass(calculator)
        return found

    def crashes(self) -> Pass[SlowFigures[Crashes]]:
        return crash_pass(self._pairs[0][0], self._to_crash)

    @cached_property
    def _to_crash(self) -> dict[str, Valuation]:
        """Each portfolio on the shortest horizon that can value it."""
        if not self._pairs[0][0].config.crashes:
            return {}
        return {name: each for c, _ in reversed(self._pairs) for name, each in c.priced.items()}

    def snapshot(self, slow: Slow) -> Snapshot:
        """A slow figure is shown only while its portfolio and its scenario can be valued."""
        horizons = []
        for calculator, h in self._pairs:
            stress, ladders = slow.stress.get(h.horizon), slow.ladders.get(h.horizon)
            if ladders and _benchmark(ladders) != _benchmark(calculator):
                ladders = None
            if stress and bool(stress.market.distribution) != bool(calculator.market.distribution):
                stress = None
            valued = calculator.valued.keys() - {r.portfolio for r in h.portfolios if r.missing}
            priced = valued if calculator.market.distribution else calculator.priced.keys()
            horizons.append(
                replace(
                    h,
                    portfolios=tuple(self._risk(r, stress, ladders) for r in h.portfolios),
                    scenarios=tuple(
                        _scenario(calculator, each, missing, stress, priced)
                        for each, missing in calculator.scenarios().items()
                    ),
                    stress=_status(calculator, stress, priced),
                    ladders=_status(calculator, ladders, valued),
                )
            )
        status = SlowStatus()
        if self._to_crash:
            status = _status(self._pairs[0][0], slow.crashes, self._to_crash.keys())
        crashes = {name: each for name in self._to_crash if (each := _of(slow.crashes, name, ()))}
        return replace(
            self._prompt,
            horizons=_with_rising_chances(horizons),
            crashes=crashes,
            crash_status=status,
        )

    def _risk(
        self,
        risk: PortfolioRisk,
        stress: SlowFigures[Details] | None,
        ladders: SlowFigures[Ladder] | None,
    ) -> PortfolioRisk:
        if risk.missing:
            return risk
        details = _of(stress, risk.portfolio, Details())
        ladder = _of(ladders, risk.portfolio, Ladder())
        at_event = ladder.at_event
        liquidation, margin = details.liquidation, self._prompt.margins.get(risk.portfolio)
        if liquidation and isinstance(margin, Margin):
            liquidation = replace(liquidation, free_margin=margin.free)
        return replace(
            risk,
            diversification=details.diversification,
            liquidation=liquidation,
            ladder=ladder.rungs,
            reverse=ladder.reverse,
            at_event=at_event if at_event and at_event.event == self._prompt.next_event else None,
        )


def _with_rising_chances(horizons: Sequence[HorizonRisk]) -> tuple[HorizonRisk, ...]:
    """A liquidation within a shorter horizon is within a longer one too, whatever the draws say."""
    least: dict[str, float] = {}

    def raised(risk: PortfolioRisk) -> PortfolioRisk:
        if not (found := risk.liquidation):
            return risk
        chance = least[risk.portfolio] = max(found.chance, least.get(risk.portfolio, 0.0))
        return (
            replace(risk, liquidation=replace(found, chance=chance))
            if chance > found.chance
            else risk
        )

    return tuple(replace(h, portfolios=tuple(map(raised, h.portfolios))) for h in horizons)


def _benchmark(of: RiskCalculator | SlowFigures[Ladder]) -> str | None:
    return None if of.market.why_not([of.config.benchmark]) else of.config.benchmark


def _of(figures: SlowFigures[_Figure] | None, name: str, empty: _Figure) -> _Figure:
    found = figures.books.get(name, empty) if figures else empty
    return empty if isinstance(found, Missing) else found


def _status(
    calculator: RiskCalculator, figures: SlowFigures[_Figure] | None, valued: Set[str]
) -> SlowStatus:
    if not figures:
        return SlowStatus(absent=valued)
    now, then = calculator.config.by_name, figures.config.by_name
    changed = calculator.market.missing.keys() ^ figures.market.missing.keys()
    known = valued & figures.books.keys()
    return SlowStatus(
        figures.market.time,
        valued - known,
        {
            name
            for name in known
            if now[name].holdings != then[name].holdings
            or not changed.isdisjoint(now[name].symbols)
        },
        {n: why for n in known if isinstance(why := figures.books[n], Missing)},
        set(figures.market.missing),
    )


def _is_same(then: Scenario, now: Scenario, *, is_replay: bool) -> bool:
    """A replay gains and loses shocks as symbols come and go, and is still the same period."""
    if not is_replay or replace(then, shocks=now.shocks) != now:
        return then == now
    shocks = dict(zip(then.symbols, then.shocks, strict=True))
    common = [shock for shock in now.shocks if shock.symbol in shocks]
    return bool(common) and all(shock == shocks[shock.symbol] for shock in common)


def _scenario(
    calculator: RiskCalculator,
    scenario: Scenario,
    missing: Missing | None,
    stress: SlowFigures[Details] | None,
    valued: Set[str],
) -> ScenarioResult:
    market, is_replay = calculator.market, scenario.name in calculator.config.replays
    earlier = stress.scenarios.items() if stress else ()
    result = next((r for each, r in earlier if _is_same(each, scenario, is_replay=is_replay)), None)
    if missing or not result:
        return ScenarioResult(scenario.name, missing or AWAITED)
    valued = {name for name in valued if stress and not isinstance(stress.books.get(name), Missing)}
    # A replay's known moves are facts, whatever the model lacks.
    stated = scenario.symbols if scenario.name in calculator.config.paths else ()
    moves = {s: each for s, each in result.moves.items() if s in stated or s not in market.missing}
    return replace(result.only(valued.__contains__), moves=moves)
