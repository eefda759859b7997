"""What following hedge proposals would have done in a backtest."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.monitor.calculator import RiskCalculator
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.research.backtest.walk import Backtest
from tailwatch_engine.risk.hedge import Bound, best_trade


@dataclass(frozen=True)
class Policy:
    """At each forecast, if CVaR is over `limit`, trade the least that brings it to `target`·limit.

    The hedge is lifted once the book alone is back under that. It is held at a fixed notional, as
    the book is. Each dollar traded pays `fee` and `slippage`.
    """

    symbol: str
    limit: float
    target: float = 0.8
    fee: float = 0.00055
    slippage: float = 0.0002

    def __post_init__(self) -> None:
        if not (
            self.limit > 0
            and 0 < self.target <= 1
            and 0 <= min(self.fee, self.slippage) <= max(self.fee, self.slippage) < 0.1
        ):
            raise InputError(
                "a policy needs a positive limit, a target of 0 to 1, and costs of 0 to 0.1"
            )


@dataclass(frozen=True)
class Performance:
    """In the unit of the weights, after costs."""

    profit: float
    max_drawdown: float
    cvar: float  # the mean of the worst losses that really came
    worst_loss: float
    cost: float
    trades: int


@dataclass(frozen=True)
class PolicyVerdict:
    policy: Policy
    share_of_time_hedged: float
    unhedged: Performance
    hedged: Performance


def replay_policy(
    test: Backtest, policy: Policy, progress: Callable[[int], None] = lambda time: None
) -> PolicyVerdict:
    config, realised = test.config, test.realised
    confidence, calculator = config.confidences[-1], RiskCalculator(config, config.horizons[0])
    valuation = Valuation.of_notionals(config.portfolios[0], realised.symbols)
    book = valuation.notionals
    column, hedge, rows = realised.symbols.index(policy.symbol), 0.0, []
    for time, figures, distribution in zip(
        test.times, test.figures, test.distributions, strict=True
    ):
        progress(time)
        moves, alone, trade = realised.after(time), figures[-1][1], 0.0
        if (
            moves is None
            or distribution.symbols != realised.symbols
            or not np.isfinite(moves).all()
        ):
            continue
        if alone <= policy.target * policy.limit:
            trade = -hedge
        elif hedge or alone > policy.limit:
            held = book + hedge * (np.arange(len(book)) == column)
            bound = Bound(
                calculator.sample(distribution).repriced(valuation),
                held,
                [column],
                confidence,
                True,
                policy.target * policy.limit,
            )
            if bound.figure(np.zeros(1))[0] > policy.limit:
                most = np.array([np.abs(book).sum()])
                trade = float(best_trade([bound], most, most)[0])
        hedge += trade
        rows.append(
            (
                -valuation.loss(moves),
                hedge * moves[column],
                abs(trade) * (policy.fee + policy.slippage),
                trade,
                hedge,
            )
        )
    if not rows:
        raise InputError("no forecast's horizon ends within the data, so no policy can be replayed")
    gains, offsets, costs, trades, hedges = floats(rows).T
    return PolicyVerdict(
        policy,
        float(np.mean(hedges != 0)),
        _performance(gains, confidence, 0.0, 0),
        _performance(
            gains + offsets - costs, confidence, float(costs.sum()), int(np.count_nonzero(trades))
        ),
    )


def _performance(gains: Floats, confidence: float, cost: float, trades: int) -> Performance:
    wealth = np.append(0.0, np.cumsum(gains))
    worst = -np.sort(gains)[: max(round(len(gains) * (1 - confidence)), 1)]
    drawdown = (np.maximum.accumulate(wealth) - wealth).max()
    return Performance(
        float(wealth[-1]), float(drawdown), float(worst.mean()), float(worst[0]), cost, trades
    )
