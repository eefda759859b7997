"""Simulated markets whose truth is known."""

from functools import cache

import numpy as np
from scipy import signal, stats

from tailwatch.simulator.synthetic import synthetic_market
from tailwatch_engine import Bars, MonitorConfig, Portfolio
from tailwatch_engine.model.copulas.elliptical import StudentCopula
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.model.marginals.innovations import Innovations
from tailwatch_engine.portfolio.valuation import Valuation

EPOCH = 1_704_067_200  # Monday 1 January 2024
BOOK = {"BTCUSDT": 0.5, "ETHUSDT": 0.3, "SOLUSDT": 0.2}
CORRELATION = np.array([[1, 0.8, 0.6], [0.8, 1, 0.7], [0.6, 0.7, 1]])


@cache
def minutes(days_before=2, days_after=1):
    return synthetic_market(days_before=days_before, days_after=days_after)


def following(bars, spread):
    """Another symbol on the same coin, whose log price differs by `spread`."""
    return Bars(bars.seconds, bars.starts, bars.values * np.exp(np.outer(spread, [1, 1, 1, 1, 0])))


def reverting(count, size, kept=0.5, seed=0):
    """An AR(1) with t(4) shocks of this scale."""
    return signal.lfilter([size], [1, -kept], np.random.default_rng(seed).standard_t(4, count))


def stablecoin(like, seed=1):
    closes = np.round(1 + reverting(len(like), 5e-5, 0.9, seed), 4)
    return Bars.of(like.seconds, like.starts, closes, high=closes + 1e-4, volume=1.0)


def rescaled(bars, first, ratio, count=None):
    """The bars with the prices of `count` of them, by default all from `first`, times `ratio`."""
    values, row = bars.values.copy(), bars.starts.searchsorted(first)
    values[row : count and row + count, :4] *= ratio
    return Bars(bars.seconds, bars.starts, values)


@cache
def whole_account():
    """`minutes`, with spot beside the perpetual, and a stablecoin."""
    btc = minutes()["BTCUSDT"]
    spot = following(btc, reverting(len(btc), 5e-5))
    return minutes() | {"spot:BTCUSDT": spot, "spot:USDCUSDT": stablecoin(btc)}


def config(symbols=tuple(BOOK), **changes):
    book = Portfolio.of_weights({symbol: BOOK.get(symbol, 0.1) for symbol in symbols})
    usual = {"portfolios": (book,), "horizons": (300,), "pairs": (), "draws": 2048}
    return MonitorConfig(symbols=tuple(symbols), **(usual | changes))


def bars_of(log_returns, seconds=3600, start=EPOCH):
    starts = start + seconds * np.arange(len(log_returns))
    return Bars.of(seconds, starts, 100 * np.exp(np.cumsum(log_returns)))


def market_of(uniforms, seconds=3600, volatility=0.005):
    """Closes whose returns are t(5), joined as these columns of uniforms are."""
    returns = volatility * stats.t.ppf(uniforms, 5)
    return {
        symbol: bars_of(column, seconds) for symbol, column in zip(BOOK, returns.T, strict=False)
    }


def garch_returns(rng, count, omega=2e-6, alpha=0.08, beta=0.9, gamma=0.0, nu=6):
    variance, returns = omega / (1 - alpha - beta - gamma / 2), []
    for z in rng.standard_t(nu, count) * np.sqrt((nu - 2) / nu):
        returns.append(z * np.sqrt(variance))
        variance = omega + (alpha + gamma * (z < 0)) * returns[-1] ** 2 + beta * variance
    return np.array(returns)


def t_draws(rng, count, correlation=CORRELATION, nu=5):
    return stats.multivariate_t(shape=correlation, df=nu, seed=rng).rvs(count)


def elliptical_distribution(scale=(1e-4, 2e-4, 3e-4), nu=5.0, correlation=CORRELATION):
    """Log-returns are exactly multivariate t with these scales, so closed forms apply."""
    ones = np.ones(len(scale))
    innovations = Innovations(0 * ones, ones / 2, ones, ones, nu * ones, nu * ones)
    return ReturnDistribution(
        tuple(BOOK)[: len(scale)], np.array(scale), innovations, StudentCopula(correlation, nu)
    )


def holding(distribution, notionals):
    """The valuation of these dollars in each of a distribution's symbols."""
    weights = dict(zip(distribution.symbols, notionals, strict=True))
    return Valuation.of_notionals(Portfolio.of_weights(weights), distribution.symbols)


def write_folder(folder, market):
    folder.mkdir(exist_ok=True)
    for symbol, bars in market.items():
        rows = [
            [t * 1000, *row]
            for t, row in zip(bars.starts.tolist(), bars.values.tolist(), strict=True)
        ]
        lines = [
            "timestamp,open,high,low,close,volume",
            *(",".join(map(repr, row)) for row in rows),
        ]
        (folder / f"{symbol}.csv").write_text("\n".join(lines) + "\n")
    return folder
