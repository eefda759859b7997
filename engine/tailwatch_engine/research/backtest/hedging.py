"""What following the hedging policy would have done in a backtest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats, Ints, floats
from tailwatch_engine.core.times import HOUR
from tailwatch_engine.margin.holdings import TAKER_FEE
from tailwatch_engine.monitor.calculator import sample_of
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.research.backtest.walk import Backtest
from tailwatch_engine.risk.hedge import Bound, Lot
from tailwatch_engine.risk.hedge_policy import (
    HedgePolicy,
    Limit,
    Needs,
    Situation,
    season_ahead,
    worth_of_risk,
)
from tailwatch_engine.risk.sampling import Sample

_STEP, _LARGEST_ORDER = 1e-6, 2.0  # as shares of the book's gross weight


@dataclass(frozen=True)
class Policy:
    """A limit on CVaR, and the terms on which `HedgePolicy` keeps it with one symbol.

    The hedge is held at a fixed notional, as the book is. Each dollar traded pays `fee` and
    `slippage`.
    """

    symbol: str
    limit: float
    target: float = HedgePolicy.target
    fee: float = TAKER_FEE
    slippage: float = 0.0002
    wait_seconds: int = HedgePolicy.wait

    def __post_init__(self) -> None:
        if not (
            0 < self.limit < np.inf
            and 0 < self.target <= 1
            and 0 <= min(self.fee, self.slippage) <= max(self.fee, self.slippage) < 0.1
        ):
            raise InputError(
                "a policy needs a positive limit, a target of 0 to 1, and costs of 0 to 0.1"
            )


@dataclass(frozen=True, eq=False)
class Funding:
    """What a dollar held long paid at each of `times`, which ascend."""

    times: Ints
    rates: Floats

    def paid(self, starts: Ints, seconds: int) -> Floats:
        """After each start, and up to `seconds` later."""
        total = np.append(0.0, self.rates.cumsum())
        first, last = (self.times.searchsorted(t, "right") for t in (starts, starts + seconds))
        return floats(total[last] - total[first])

    def covers(self, starts: Ints) -> float:
        """The share of these times that are within 8 hours of a payment, Bybit's longest gap."""
        gap = 8 * HOUR
        before, after = (self.times.searchsorted(starts + shift) for shift in (-gap, gap + 1))
        return float(np.mean(after > before))


@dataclass(frozen=True)
class Performance:
    """In the unit of the weights. All but `cost` are after costs and the hedge's funding."""

    profit: float
    max_drawdown: float
    cvar: float  # the mean of the worst losses that really came
    worst_loss: float
    cost: float  # fees and slippage
    trades: int


@dataclass(frozen=True)
class PolicyVerdict:
    policy: Policy
    share_of_time_hedged: float
    unhedged: Performance
    hedged: Performance
    mean_hedge: float  # its mean size over the whole walk, as a share of gross weight
    funding: float | None  # that the hedge paid; negative if received, and None with no rates
    share_with_funding: float  # of the walk, for which there were rates
    scheduled_breaches: int  # forecasts over the limit only by an event's rise, which is not hedged


@dataclass(frozen=True, eq=False)
class PolicyReplay:
    verdict: PolicyVerdict
    times: Ints
    hedges: Floats  # held from each time, as a share of gross weight


@dataclass
class _Trader:
    """One policy's hedge, from forecast to forecast."""

    terms: Policy
    book: Floats
    column: int
    confidence: float
    horizon: int
    hedge: float = 0.0
    scheduled_breaches: int = 0
    needs: Needs = field(default_factory=Needs)
    hedges: list[float] = field(default_factory=list)

    def step(self, time: int, sample: Sample, season: float, scheduled: float) -> None:
        terms, gross = self.terms, float(np.abs(self.book).sum())
        policy, held = HedgePolicy(terms.target, terms.wait_seconds), self.book.copy()
        held[self.column] += self.hedge
        bound = Bound(
            sample,
            held,
            [self.column],
            self.confidence,
            True,
            most=terms.limit * scheduled,
            worth=worth_of_risk(self.horizon),
        )
        most, rate = _LARGEST_ORDER * gross, terms.fee + terms.slippage
        lot = Lot(1.0, _STEP * gross, 0.0, most, most, cost=lambda dollars: rate * abs(dollars))
        limit = Limit(bound, bound.use(np.zeros(1)), season)
        self.scheduled_breaches += limit.use <= 1 < limit.use * scheduled
        now, trade = Situation(time, [limit], [lot], gross, bound), 0.0
        if self.hedge:
            review = policy.review(now, floats([self.hedge]), abs(self.hedge), self.needs)
            self.needs, trade = review.needs, float(review.quantities[0])
        if not trade and (trade := float(policy.hedge(now)[0])):
            size = abs(self.hedge + trade)
            self.needs = policy.changed(self.needs, time, size, gross, grew=True)
        self.hedge = round((self.hedge + trade) / lot.step) * lot.step


def replay_policies(
    test: Backtest,
    policies: Sequence[Policy],
    funding: Funding | None = None,
    progress: Callable[[int], None] = lambda time: None,
) -> list[PolicyReplay]:
    """They must all hedge with one symbol. Each decides from that forecast and earlier ones."""
    config, realised = test.config, test.realised
    confidence, horizon = config.confidences[-1], config.horizons[0]
    valuation = Valuation.of_notionals(config.portfolios[0], realised.symbols)
    column = realised.symbols.index(policies[0].symbol)
    traders = [_Trader(each, valuation.notionals, column, confidence, horizon) for each in policies]
    rows = []
    for time, figures, distribution, season, scheduled in zip(
        test.times, test.figures, test.distributions, test.seasons, test.scheduled, strict=True
    ):
        progress(time)
        if (moves := realised.after(time)) is None:
            continue
        busy = [each for each in traders if each.hedge or figures[-1][1] > each.terms.limit]
        if busy and distribution.symbols == realised.symbols:
            sample = sample_of(config, distribution).repriced(valuation)
            for trader in busy:
                trader.step(time, sample, season_ahead(season, time), scheduled)
        if np.isfinite(moves).all():
            rows.append((time, -valuation.loss(moves), moves[column]))
            for trader in traders:
                trader.hedges.append(trader.hedge)
    if not rows:
        raise InputError("no forecast's horizon ends within the data, so no policy can be replayed")
    times, gains, moves = floats(rows).T
    return [_judged(each, times.astype(np.int64), gains, moves, funding) for each in traders]


def _judged(
    trader: _Trader, times: Ints, gains: Floats, moves: Floats, funding: Funding | None
) -> PolicyReplay:
    terms, hedges, gross = trader.terms, floats(trader.hedges), np.abs(trader.book).sum()
    trades = np.diff(hedges, prepend=0.0)
    costs = np.abs(trades) * (terms.fee + terms.slippage)
    covered = funding.covers(times) if funding else 0.0
    paid = hedges * (funding.paid(times, trader.horizon) if funding else 0.0)
    hedged = gains + hedges * moves - costs - paid
    verdict = PolicyVerdict(
        terms,
        float(np.mean(hedges != 0)),
        _performance(gains, trader.confidence, 0.0, 0),
        _performance(hedged, trader.confidence, float(costs.sum()), int(np.count_nonzero(trades))),
        float(np.abs(hedges).mean() / gross),
        float(paid.sum()) if covered else None,
        covered,
        trader.scheduled_breaches,
    )
    return PolicyReplay(verdict, times, hedges / gross)


def _performance(gains: Floats, confidence: float, cost: float, trades: int) -> Performance:
    wealth = np.append(0.0, np.cumsum(gains))
    worst = -np.sort(gains)[: max(round(len(gains) * (1 - confidence)), 1)]
    drawdown = (np.maximum.accumulate(wealth) - wealth).max()
    return Performance(
        float(wealth[-1]), float(drawdown), float(worst.mean()), float(worst[0]), cost, trades
    )
