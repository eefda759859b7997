"""How far BTC's VaR moves when a series that is unlike it is merely in the model.

The stablecoins are real. The others are made from real ETH and SOL prices.
"""

import numpy as np

from benchmarks.timing import QUARTER_HOURS, prices
from tailwatch_engine import Bars, MonitorConfig, Portfolio, Replay
from tailwatch_engine.alarms.kinds import ASK_FOR_A_REFIT
from tailwatch_engine.core.times import DAY, HOUR, WEEK, parse_time

START, END = parse_time("2025-07-01"), parse_time("2026-01-01")


def from_returns(like, returns, price):
    return Bars.of(HOUR, like.starts, price * np.exp(np.cumsum(returns)))


def btc_var(bars):
    config = MonitorConfig(
        symbols=tuple(bars),
        portfolios=(Portfolio.of_weights({"BTCUSDT": 1}),),
        finest_bar=HOUR,
        pair_gauges=False,
        alarm_kinds=ASK_FOR_A_REFIT,
    )
    forecasts = Replay(config, bars).walk(START, END)
    return np.array([forecast.portfolios[0].measures[-1].var for forecast in forecasts])


def main():
    coins = {s: b.coarsen(HOUR) for s, b in prices(QUARTER_HOURS).items()}
    eth, sol = coins["ETHUSDT"], coins["SOLUSDT"]
    returns = np.diff(np.log(eth.close), prepend=np.log(eth.close[0]))
    weekend = (eth.starts + 3 * DAY) % WEEK >= 5 * DAY
    coarse = Bars(HOUR, sol.starts, np.round(sol.values))
    cases = {
        "USDC and USDe": prices(("bybit-stable-1h",)),
        "A calm series of its own, as gold is": {"X": from_returns(eth, returns[::-1] / 5, 3_000)},
        "One that sleeps at weekends": {"X": from_returns(eth, np.where(weekend, 0, returns), 100)},
        "SOL in whole dollars": {"X": coarse},
    }
    alone = btc_var({"BTCUSDT": coins["BTCUSDT"]})
    for name, others in cases.items():
        ratios = btc_var({"BTCUSDT": coins["BTCUSDT"]} | others) / alone
        within = (np.abs(ratios - 1) < 0.03).mean()
        print(
            f"{name}: within 3% {within:.1%} of the time; {ratios.min():.3f} to {ratios.max():.3f}"
        )


if __name__ == "__main__":
    main()
