"""Small jobs that between them call every kernel that the daemon needs, and so compile it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tailwatch.simulator.synthetic import START, synthetic_market
from tailwatch_engine import Bars, MonitorConfig, Portfolio, Replay
from tailwatch_engine.copulas.correlation_fit import fit_correlation
from tailwatch_engine.copulas.watch import fit_watches
from tailwatch_engine.fitting import ModelName, fit
from tailwatch_engine.margins.garch import Garch, GarchFilter
from tailwatch_engine.numeric import Floats
from tailwatch_engine.times import MINUTE


def rehearsals(model: ModelName) -> list[Callable[[], None]]:
    """Run each in a process of its own, since a compiler's heap only grows."""
    return [_pairs, _correlation, partial(_fit, model), partial(_walk, model)]


def _scores() -> Floats:
    return np.random.default_rng(0).standard_normal((100, 2))


def _pairs() -> None:
    fit_watches([(0, 1)], "score", _scores(), _scores())


def _correlation() -> None:
    fit_correlation(_scores(), np.arange(99), _scores()[1:], 2, 0.5)


def _replay(model: ModelName) -> tuple[Replay, dict[str, Bars]]:
    market = dict(list(synthetic_market(days_before=0.5, days_after=0.01).items())[:2])
    config = MonitorConfig(
        symbols=tuple(market),
        portfolios=(Portfolio.of_weights(dict.fromkeys(market, 1.0)),),
        horizons=(5 * MINUTE,),
        model="vine" if model == "vine" else "default",
        draws=256,
    )
    return Replay(config, market), market


def _fit(model: ModelName) -> None:
    replay, market = _replay(model)
    for symbol, bars in market.items():
        replay.monitor.add_bars(symbol, bars)
    replay.monitor.advance()
    fit(replay.monitor.fit_requests()[0])
    if model == "classic":  # its one other kernel, without the memory of importing `arch` too
        GarchFilter([Garch(*[0.0] * 8)], 1).variances(np.zeros((1, 1)))


def _walk(model: ModelName) -> None:
    replay, _ = _replay(model)
    list(replay.walk(START, START + 5 * MINUTE))
    replay.monitor.snapshot()
