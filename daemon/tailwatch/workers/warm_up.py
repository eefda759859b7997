"""A small run of the monitor that calls every kernel the daemon needs, and so compiles it."""

from dataclasses import replace

import numpy as np

from tailwatch_engine import Bars, MonitorConfig, Option, Portfolio, Position, Replay
from tailwatch_engine.core.times import DAY, MINUTE
from tailwatch_engine.margin.accounts import CrossMargin
from tailwatch_engine.margin.holdings import Coin, FuturesPosition
from tailwatch_engine.margin.tiers import CollateralTiers, RiskTiers
from tailwatch_engine.model.fitting import ModelName

_BARS, _HORIZON = 720, 5 * MINUTE


def warm_up(model: ModelName) -> None:
    rng = np.random.default_rng(0)
    starts = 365 * DAY + MINUTE * np.arange(_BARS)
    returns = 1e-3 * (rng.standard_t(5, _BARS) + rng.standard_t(5, (2, _BARS)))
    returns = np.vstack((returns, returns[0] + 1e-5 * rng.standard_normal(_BARS)))  # a spread
    market = {
        symbol: Bars.of(MINUTE, starts, np.exp(np.cumsum(own)))
        for symbol, own in zip("ABC", returns, strict=True)
    }
    contract = FuturesPosition("A", 1.0, 1.0, RiskTiers.flat(0.01))
    margin = CrossMargin(
        coins=(Coin("USDT", 1.0, CollateralTiers.flat(1.0)),), contracts=(contract,)
    )
    book = replace(Portfolio.of_weights(dict.fromkeys(market, 1.0)), margin=margin)
    put = Position("put", -1.0, instrument=Option("A", "A", 1.0, 400 * DAY, is_call=False))
    config = MonitorConfig(
        symbols=tuple(market),
        portfolios=(book.plus([put]),),
        horizons=(_HORIZON,),
        model=model,
        draws=256,
    )
    replay, end = Replay(config, market), market["A"].end
    list(replay.walk(end - _HORIZON, end))
    replay.monitor.snapshot()


if __name__ == "__main__":
    warm_up("default")
