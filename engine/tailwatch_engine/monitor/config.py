"""What a monitor is asked to watch."""

from collections import Counter
from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Literal, Self, get_args

from tailwatch_engine.alarms.evaluator import AlarmConfig
from tailwatch_engine.alarms.kinds import ALL_KINDS, Budget, Kind
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.core.times import HOUR, MINUTE
from tailwatch_engine.data.breaks import Restatement
from tailwatch_engine.data.calendar import Calendar
from tailwatch_engine.model.factors.listing import PEG_TOLERANCE, Listing
from tailwatch_engine.model.fitting import ModelName, ModelSpec
from tailwatch_engine.model.rolling.schedule import Schedule, bar_for
from tailwatch_engine.portfolio.option import Option, implied_coin
from tailwatch_engine.portfolio.positions import Portfolio
from tailwatch_engine.risk.crashes import Crash
from tailwatch_engine.risk.orders import RestingOrders
from tailwatch_engine.risk.paths import PricePath
from tailwatch_engine.risk.scenarios import Scenario

DRAWS_RANGE = (256, 2_000_000)
BUDGET_RANGE = (0.01, 1_000)  # false alarms a year

_MOST_SYMBOLS_FOR_ALL_PAIRS = 10


@dataclass(frozen=True, kw_only=True)
class MonitorConfig:
    """Durations are in seconds. A position in a symbol outside `symbols` is unpriced."""

    symbols: tuple[str, ...]
    portfolios: tuple[Portfolio, ...]
    horizons: tuple[int, ...] = (HOUR,)
    confidences: tuple[float, ...] = (0.95, 0.99)
    scenarios: tuple[Scenario, ...] = ()
    model: ModelName = "default"
    classic_variance: Literal["garch", "gjr"] = "garch"
    classic_innovations: Literal["t", "skewt"] = "t"
    finest_bar: int = MINUTE
    # By default all pairs of up to ten symbols and any pegs; beyond, each with the benchmark.
    pairs: tuple[tuple[str, str], ...] | None = None
    # Symbols that the "vine" model must be able to shock together; by default the first scenario's.
    given: tuple[str, ...] | None = None
    # Whether to publish the watched pairs' own recursions. No other figure changes with this.
    pair_gauges: bool = True
    false_alarms_per_year: float = 2.0
    # The alarms to look for, such as "risk_surge". Each keeps its own share of the budget.
    alarm_kinds: Set[str] = ALL_KINDS
    draws: int = 16_384
    seed: int = 0
    # Why a symbol outside `symbols` has no price, and why a portfolio or a scenario is to have no
    # figures for now. Snapshots repeat these reasons.
    unmodelled: Mapping[str, Missing] = field(default_factory=dict)
    withheld_portfolios: Mapping[str, Missing] = field(default_factory=dict)
    withheld_scenarios: Mapping[str, Missing] = field(default_factory=dict)
    # The scenarios that replay a period, each with the symbols whose moves are still awaited. Their
    # shocks are separate facts, so a symbol that is missing costs only its holders their figures.
    replays: Mapping[str, Set[str]] = field(default_factory=dict)
    # Of those scenarios, the ones whose whole path is known. Their shocks are its end.
    paths: Mapping[str, PricePath] = field(default_factory=dict)
    crashes: tuple[Crash, ...] = ()  # the real ones, through which each portfolio is valued
    # By portfolio, for those whose resting orders are known.
    orders: Mapping[str, tuple[RestingOrders, ...]] = field(default_factory=dict)
    # The portfolios and scenarios whose loss is also split by symbol, which takes time.
    split_losses: Set[tuple[str, str]] = frozenset()
    # What is known of symbols besides their prices. Whatever is not said here is found from those.
    listings: Mapping[str, Listing] = field(default_factory=dict)
    restatements: Mapping[str, Restatement] = field(default_factory=dict)
    peg_tolerance: float = PEG_TOLERANCE
    # Past this share of its gross dollars in proxies, a portfolio's figures are in doubt.
    max_proxied_share: float = 0.05
    calendar: Calendar = field(default_factory=Calendar)

    def __post_init__(self) -> None:
        if self.model not in get_args(ModelName):
            raise InputError(f"{self.model!r} is not a model: use {', '.join(get_args(ModelName))}")
        if not DRAWS_RANGE[0] <= self.draws <= DRAWS_RANGE[1]:
            raise InputError("draws must be {:,} to {:,}".format(*DRAWS_RANGE))
        if not BUDGET_RANGE[0] <= self.false_alarms_per_year <= BUDGET_RANGE[1]:
            raise InputError(
                "the budget must be {:,} to {:,} false alarms a year".format(*BUDGET_RANGE)
            )
        for confidence in self.confidences:
            if not 0.5 < confidence < 1:
                raise InputError(
                    f"a confidence lies between 0.5 and 1, as 0.99 does; not {confidence}"
                )
        if not (0 < self.peg_tolerance < 1 and 0 <= self.max_proxied_share <= 1):
            raise InputError("peg_tolerance and max_proxied_share are shares, such as 0.01")
        if unknown := sorted(set(self.alarm_kinds) - ALL_KINDS):
            raise InputError(f"{unknown[0]!r} is not a kind of alarm: use {', '.join(Kind)}")
        for horizon in self.all_horizons:
            bar_for(horizon, self.finest_bar)

    def without(self, withheld: Mapping[str, Missing]) -> Self:
        """With these portfolios withheld too."""
        if not withheld:
            return self
        return replace(self, withheld_portfolios={**withheld, **self.withheld_portfolios})

    @cached_property
    def by_name(self) -> dict[str, Portfolio]:
        return {portfolio.name: portfolio for portfolio in self.portfolios}

    @cached_property
    def all_horizons(self) -> tuple[int, ...]:
        """Those for VaR, and any other that a scenario needs."""
        return tuple(sorted({*self.horizons, *(scenario.horizon for scenario in self.scenarios)}))

    @cached_property
    def known_portfolios(self) -> tuple[Portfolio, ...]:
        return tuple(p for p in self.portfolios if p.name not in self.withheld_portfolios)

    @cached_property
    def options(self) -> dict[str, Option]:
        """Those that are held, or that a resting order would bring."""
        ordered = (each.position for ladders in self.orders.values() for each in ladders)
        found = {p.symbol: p.instrument for p in ordered if isinstance(p.instrument, Option)}
        return found | {s: each for p in self.portfolios for s, each in p.options.items()}

    @cached_property
    def underlyings(self) -> dict[str, str]:
        """Of each coin whose options are held, or whose implied factors a scenario shocks."""
        shocked = (implied_coin(symbol) for each in self.scenarios for symbol in each.symbols)
        usual = {coin: f"{coin}USDT" for coin in shocked if coin}
        return usual | {option.coin: option.underlying for option in self.options.values()}

    @cached_property
    def schedules(self) -> tuple[Schedule, ...]:
        return tuple(Schedule(h, bar_for(h, self.finest_bar)) for h in self.all_horizons)

    @cached_property
    def history_needed(self) -> dict[int, int]:
        """For each size of bar that the monitor takes, the seconds of history it can use."""
        return {s.bar: s.history for s in sorted(self.schedules, key=lambda s: s.history)}

    @cached_property
    def benchmark(self) -> str:
        """The symbol that the ladder moves: BTC if it is modelled, or else the first."""
        pegs = self._pegs
        ranked = sorted(self.symbols, key=lambda s: (s != "BTCUSDT", "BTCUSD" not in s, s in pegs))
        return ranked[0] if ranked else ""

    @cached_property
    def watched_pairs(self) -> tuple[tuple[str, str], ...]:
        if self.pairs is not None:
            return self.pairs
        others = sorted(symbol for symbol in self.symbols if symbol != self.benchmark)
        if len(set(self.symbols) - self._pegs) <= _MOST_SYMBOLS_FOR_ALL_PAIRS:
            return tuple(combinations([self.benchmark, *others], 2))
        return tuple((self.benchmark, symbol) for symbol in others)

    @cached_property
    def _pegs(self) -> set[str]:
        return {symbol for symbol, listing in self.listings.items() if listing.is_peg}

    def alarm_config(self, horizon: int) -> AlarmConfig:
        """The horizons share the budget of false alarms equally."""
        portfolios = self.portfolios if horizon in self.horizons else ()
        return AlarmConfig(
            Budget(self.false_alarms_per_year / len(self.all_horizons), horizon),
            self.alarm_kinds,
            self.watched_pairs,
            tuple(portfolio.name for portfolio in portfolios),
            self.confidences,
        )

    @cached_property
    def spec(self) -> ModelSpec:
        priced = (tuple(s for s in each.symbols if not implied_coin(s)) for each in self.scenarios)
        first = next(filter(None, priced), (self.benchmark,))
        given = first if self.given is None else self.given
        # Only what the model reads, so that a change to anything else asks for no refit.
        classic = self.model == "classic"
        listings = [self.listings[s] for s in sorted(self.symbols) if s in self.listings]
        coins = Counter(listing.coin for listing in listings)
        return ModelSpec(
            self.model,
            self.classic_variance if classic else "garch",
            self.classic_innovations if classic else "t",
            self.watched_pairs if self.pair_gauges or classic else (),
            given if self.model == "vine" else (),
            tuple(each for each in listings if each.is_peg or coins[each.coin] > 1),
            self.pair_gauges or not classic,
            Calendar() if classic else self.calendar,
        )
