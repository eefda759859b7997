"""The figures that cost too much to work out at every trade: stress, crashes and the ladder.

A pass works from one moment's markets. It is a generator that yields after each small piece, so
that its caller can put the prompt figures first.
"""

from collections.abc import Callable, Generator, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Generic, TypeVar

import numpy as np

from tailwatch_engine.core.guard import attempt, finite
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.numeric import floats
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.monitor.calculator import STRESS_DRAWS, RiskCalculator, stress_of
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.replayed import ReplayedLoss, ReplayedScenario
from tailwatch_engine.portfolio.option import implied_coin, implied_factors
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk import explain
from tailwatch_engine.risk.crashes import Crash, CrashedBook, CrashLoss
from tailwatch_engine.risk.events import EventRisk, market_at
from tailwatch_engine.risk.liquidation import Liquidation, MedianMoves, liquidation
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.measures import measure
from tailwatch_engine.risk.orders import (
    NO_ORDERS,
    OrderLoss,
    RestingOrders,
    loss_in_scenario,
    loss_on_path,
    sides_of,
)
from tailwatch_engine.risk.pricer import Pricer
from tailwatch_engine.risk.results import PortfolioRisk, ScenarioResult
from tailwatch_engine.risk.reverse import ReverseStress, likeliest_moves
from tailwatch_engine.risk.sampling import Sample
from tailwatch_engine.risk.scenarios import Scenario, Shock
from tailwatch_engine.risk.stress import MoveRange, Stress, StressLoss, StressParts

LADDER = tuple(percent / 100 for percent in range(-30, 31, 5) if percent)
REVERSE_SHARE_OF_GROSS = 0.1

_OPTION_LADDER_DRAWS = 1_024  # since every rung reprices every option
_ORDER_DRAWS = 512  # since only medians are wanted

_Figure = TypeVar("_Figure")
Pass = Generator[None, None, _Figure]
# By the symbols of each distribution that a portfolio needs.
Medians = Mapping[tuple[str, ...], MedianMoves]
Crashes = tuple[CrashLoss, ...]  # of one portfolio, worst first


@dataclass(frozen=True)
class Details:
    diversification: Mapping[float, float] = field(default_factory=dict)
    liquidation: Liquidation | None = None


@dataclass(frozen=True)
class Ladder:
    rungs: Mapping[float, StressLoss] = field(default_factory=dict)
    reverse: ReverseStress | None = None
    at_event: EventRisk | None = None


@dataclass(frozen=True)
class SlowFigures(Generic[_Figure]):
    """What one pass found on one horizon."""

    config: MonitorConfig
    market: Market
    books: Mapping[str, _Figure | Missing]  # of each portfolio that could be valued
    medians: Medians
    scenarios: Mapping[Scenario, ScenarioResult] = field(default_factory=dict)


def finish(work: Pass[_Figure]) -> _Figure:
    """Do a whole pass at once."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            found: _Figure = end.value
            return found


class _Books(Generic[_Figure]):
    """Each portfolio's figures so far. One for which anything fails keeps only the reason."""

    def __init__(self, valued: Mapping[str, Valuation], empty: _Figure) -> None:
        self._valued = valued
        self.figures: dict[str, _Figure | Missing] = dict.fromkeys(self._valued, empty)

    def update(self, work: Callable[[Valuation, _Figure], _Figure]) -> Pass[None]:
        for name, before in self.figures.items():
            if not isinstance(before, Missing):
                self.figures[name] = attempt(partial(work, self._valued[name], before))
                yield


def stress_pass(
    calculator: RiskCalculator, risks: Sequence[PortfolioRisk], medians: Medians | None
) -> Pass[SlowFigures[Details]]:
    """Each scenario, the chance of liquidation and its move, and diversification.

    The `medians` change slowly, so those of an earlier pass serve where they fit.
    """
    books, scenarios = _Books(calculator.priced, Details()), {}
    used: dict[tuple[str, ...], MedianMoves] = {}
    for scenario, missing in calculator.scenarios().items():
        if not missing:
            work = _replay if scenario.name in calculator.config.paths else _scenario
            scenarios[scenario] = yield from work(calculator, scenario, books)
    config, horizon = calculator.config, calculator.market.horizon
    measures = {risk.portfolio: risk.measures for risk in risks if risk.measures}

    @cache
    def sample(distribution: ReturnDistribution) -> Sample:
        return calculator.sample(distribution).first(STRESS_DRAWS)

    def details(valuation: Valuation, before: Details) -> Details:
        if not (book := measures.get(valuation.portfolio.name)):
            return before
        distribution = calculator.pricer.distribution_for(valuation)
        repriced = sample(distribution).repriced(valuation)
        saved = explain.diversification(distribution, valuation, repriced, book)
        if valuation.free_margin is None:
            return finite(Details(saved))
        key = distribution.symbols
        if medians is not None and calculator.has_benchmark and key not in used:
            used[key] = medians.get(key) or median_moves(config, horizon, distribution)
        return finite(Details(saved, liquidation(valuation, repriced, used.get(key))))

    yield from books.update(details)
    return SlowFigures(config, calculator.market, books.figures, used, scenarios)


def _scenario(
    calculator: RiskCalculator, scenario: Scenario, books: _Books[Details]
) -> Pass[ScenarioResult]:
    stress = cache(partial(stress_of, calculator.config, scenario=scenario))
    awaited = calculator.config.replays.get(scenario.name, frozenset())
    result = attempt(lambda: finite(_in_the_market(calculator, scenario, stress)))
    if isinstance(result, Missing):
        return ScenarioResult(scenario.name, result)
    yield
    losses, margin_left = dict[str, StressLoss](), dict[str, StressLoss]()
    parts, orders = dict[str, StressParts](), dict[str, OrderLoss | Missing]()

    def of_orders(resting: Sequence[RestingOrders], valuation: Valuation) -> OrderLoss:
        draws = stress(calculator.pricer.distribution_for(valuation)).repriced(valuation)
        return loss_in_scenario(resting, valuation, draws.first(_ORDER_DRAWS))

    def in_a_book(valuation: Valuation, before: Details) -> Details:
        if awaited.isdisjoint(valuation.portfolio.symbols):
            name = valuation.portfolio.name
            found = stress(calculator.pricer.distribution_for(valuation))
            losses[name] = finite(found.loss(valuation))
            if valuation.free_margin is not None:
                margin_left[name] = finite(found.margin_left(valuation))
            if (name, scenario.name) in calculator.config.split_losses:
                parts[name] = found.parts(valuation, losses[name])
            if further := _order_loss(calculator, valuation, of_orders, awaited):
                orders[name] = further
        return before

    yield from books.update(in_a_book)
    return replace(result, losses=losses, margin_left=margin_left, orders=orders, parts=parts)


def _replay(
    calculator: RiskCalculator, scenario: Scenario, books: _Books[Details]
) -> Pass[ScenarioResult]:
    replayed = ReplayedScenario(calculator.config, calculator.pricer, scenario)
    awaited = calculator.config.replays.get(scenario.name, frozenset())
    result: ScenarioResult | Missing = ScenarioResult(scenario.name)
    if replayed.has_model:
        result = attempt(lambda: finite(_in_the_market(calculator, scenario, replayed.at_end)))
    if isinstance(result, Missing):
        return ScenarioResult(scenario.name, result)
    yield
    found, orders = dict[str, ReplayedLoss](), dict[str, OrderLoss | Missing]()

    def of_orders(resting: Sequence[RestingOrders], valuation: Valuation) -> OrderLoss:
        return loss_on_path(resting, replayed.valued(valuation))

    def in_a_book(valuation: Valuation, before: Details) -> Details:
        if awaited.isdisjoint(valuation.portfolio.symbols) and (loss := replayed.loss(valuation)):
            found[valuation.portfolio.name] = finite(loss)
            if further := _order_loss(calculator, valuation, of_orders, awaited):
                orders[valuation.portfolio.name] = further
        return before

    yield from books.update(in_a_book)
    return replace(
        result,
        moves={**result.moves, **{x.symbol: MoveRange(*[x.value] * 3) for x in scenario.shocks}},
        losses={name: each.loss for name, each in found.items()},
        margin_left={name: each.margin_left for name, each in found.items() if each.margin_left},
        worst={name: each.worst for name, each in found.items()},
        orders=orders,
        parts={name: each.parts for name, each in found.items()},
    )


def _order_loss(
    calculator: RiskCalculator,
    valuation: Valuation,
    work: Callable[[Sequence[RestingOrders], Valuation], OrderLoss],
    awaited: Set[str] = frozenset(),
) -> OrderLoss | Missing | None:
    """None if its orders are not known. Whatever fails here costs no other figure."""
    if (resting := calculator.config.orders.get(valuation.portfolio.name)) is None:
        return None
    if not resting:
        return NO_ORDERS
    if late := awaited & sides_of(resting).keys():
        return Missing(Cause.LOADING, f"the bars of {min(late)} are awaited")
    widened = attempt(lambda: calculator.with_orders(valuation))
    if isinstance(widened, Missing):
        return widened
    return attempt(lambda: finite(work(resting, widened)))


def _in_the_market(
    calculator: RiskCalculator, scenario: Scenario, stress: Callable[[ReturnDistribution], Stress]
) -> ScenarioResult:
    market, awaited = calculator.market, calculator.config.replays.get(scenario.name, frozenset())
    assert market.distribution
    coins = market.underlyings_with_forecast()
    plain, whole = stress(market.distribution), stress(calculator.pricer.distribution_with(coins))
    moves = plain.moves()
    if coins:
        moves |= whole.moves({factor for coin in coins for factor in implied_factors(coin)[:2]})
    is_replay = scenario.name in calculator.config.replays
    judged = whole if any(map(implied_coin, scenario.symbols)) else plain
    return ScenarioResult(
        scenario.name,
        None,
        plain.copula,
        None if is_replay or market.why_not(scenario.symbols) else judged.likelihood(),
        {s: each for s, each in moves.items() if s not in market.missing and s not in awaited},
    )


def crash_pass(
    calculator: RiskCalculator, valued: Mapping[str, Valuation]
) -> Pass[SlowFigures[Crashes]]:
    """Each portfolio through each crash. Those have no horizon."""
    config, market = calculator.config, calculator.market
    books = _Books[Crashes](valued, ())

    @cache
    def crashed(valuation: Valuation) -> CrashedBook:
        resting = config.orders.get(valuation.portfolio.name, ())
        return CrashedBook(valuation, market, sides_of(resting))

    def add(crash: Crash, valuation: Valuation, before: Crashes) -> Crashes:
        def of_orders(resting: Sequence[RestingOrders], widened: Valuation) -> OrderLoss:
            return loss_on_path(resting, crashed(widened).through(crash))

        own = finite(crashed(valuation).loss(crash))
        losses = (*before, replace(own, orders=_order_loss(calculator, valuation, of_orders)))
        return tuple(sorted(losses, key=lambda each: -each.worst_loss))

    for crash in config.crashes:
        yield from books.update(partial(add, crash))
    return SlowFigures(config, market, books.figures, {})


def ladder_pass(calculator: RiskCalculator) -> Pass[SlowFigures[Ladder]]:
    """The ladder, the medians that come from its draws, and reverse stress."""
    books = _Books(calculator.valued, Ladder())
    rows: dict[tuple[str, ...], dict[float, list[float]]] = {}

    def add_rung(
        move: float,
        rung: Callable[[ReturnDistribution], Stress],
        valuation: Valuation,
        before: Ladder,
    ) -> Ladder:
        distribution = calculator.pricer.distribution_for(valuation)
        if valuation.free_margin is not None and move not in rows.setdefault(
            distribution.symbols, {}
        ):
            rows[distribution.symbols][move] = rung(distribution).medians()
        return Ladder({**before.rungs, move: finite(rung(distribution).loss(valuation))})

    def add_reverse(valuation: Valuation, before: Ladder) -> Ladder:
        return replace(before, reverse=finite(_reverse(calculator, valuation)))

    config, horizon = calculator.config, calculator.market.horizon
    if horizon in config.horizons:
        for move in LADDER if calculator.has_benchmark else ():
            rung = cache(partial(_rung, config, horizon, move))
            yield from books.update(partial(add_rung, move, rung))
        yield from books.update(add_reverse)
        yield from _at_the_next_event(calculator, books)
    whole = {key: list(each.values()) for key, each in rows.items() if len(each) == len(LADDER)}
    medians = {key: _with_no_move(each) for key, each in whole.items()}
    return SlowFigures(config, calculator.market, books.figures, medians)


def _at_the_next_event(calculator: RiskCalculator, books: _Books[Ladder]) -> Pass[None]:
    config = calculator.config
    event = config.spec.calendar.next_after(calculator.market.time)
    if not (event and (market := market_at(event, calculator.market))):
        return
    pricer, sample = Pricer(market), cache(calculator.sample)

    def add(valuation: Valuation, before: Ladder) -> Ladder:
        repriced = sample(pricer.distribution_for(valuation)).repriced(valuation)
        measures = measure(repriced, valuation.rows, valuation.notionals, config.confidences)
        has_margin = valuation.free_margin is not None
        chance = liquidation(valuation, repriced, None).chance if has_margin else None
        return replace(before, at_event=finite(EventRisk(event, measures, chance)))

    yield from books.update(add)


def median_moves(
    config: MonitorConfig, horizon: int, distribution: ReturnDistribution
) -> MedianMoves:
    return _with_no_move([_rung(config, horizon, move, distribution).medians() for move in LADDER])


def _with_no_move(rungs: list[list[float]]) -> MedianMoves:
    middle = len(LADDER) // 2
    return MedianMoves(np.insert(LADDER, middle, 0.0), np.insert(floats(rungs).T, middle, 0.0, 1))


def _rung(
    config: MonitorConfig, horizon: int, move: float, distribution: ReturnDistribution
) -> Stress:
    scenario = Scenario("ladder", horizon, (Shock(config.benchmark, move),))
    draws = _OPTION_LADDER_DRAWS if distribution.implied else STRESS_DRAWS
    return stress_of(config, distribution, scenario, draws)


def _reverse(calculator: RiskCalculator, valuation: Valuation) -> ReverseStress | None:
    market, distribution = calculator.market, calculator.pricer.distribution_for(valuation)
    gross = valuation.gross(market.pegs) or valuation.gross()
    loss = valuation.portfolio.reverse_loss or REVERSE_SHARE_OF_GROSS * gross
    found = likeliest_moves(distribution, valuation, loss) if gross else None
    return found and ReverseStress(
        loss, {s: m for s, m in found.moves.items() if s not in market.missing}
    )
