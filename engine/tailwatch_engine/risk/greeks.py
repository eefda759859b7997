"""A portfolio's options, coin by coin: their greeks, and their profit by price and volatility."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.black import VOLATILITY_RANGE, Greeks, black, greeks
from tailwatch_engine.core.numeric import floats
from tailwatch_engine.model.factors.listing import Listing
from tailwatch_engine.portfolio.option import QuotedOption
from tailwatch_engine.portfolio.valuation import Valuation

GRID_MOVES = (-0.2, -0.1, -0.05, 0.0, 0.05, 0.1, 0.2)
GRID_POINTS = (20, 10, 0, -10)  # of volatility, added to every option's


@dataclass(frozen=True)
class CoinGreeks:
    """`total` and `grid` count the coin's spot and contracts too, whose delta is `linear`.

    `grid` is the profit, at once, with a row for each of `GRID_POINTS` and a column for each of
    `GRID_MOVES`.
    """

    total: Greeks
    linear: float
    by_expiry: Mapping[int, Greeks]
    grid: list[list[float]]


def greeks_by_coin(valuation: Valuation, listings: Mapping[str, Listing]) -> dict[str, CoinGreeks]:
    held: dict[str, list[tuple[float, QuotedOption]]] = {}
    rows = zip(valuation.rows, valuation.notionals.tolist(), strict=True)
    linear = {name: usd for name, usd in rows if name not in valuation.portfolio.instruments}
    for position in valuation.portfolio.positions:
        if isinstance(each := position.instrument, QuotedOption) and each.years > 0:
            held.setdefault(each.option.coin, []).append((position.size, each))
    found = {}
    for coin, options in held.items():
        kin = {s for s, each in listings.items() if each.coin == coin} | {options[0][1].factors[0]}
        found[coin] = _of_coin(options, sum(linear.get(symbol, 0.0) for symbol in sorted(kin)))
    return found


def _of_coin(options: list[tuple[float, QuotedOption]], linear: float) -> CoinGreeks:
    sizes, forwards, strikes, years, volatility, sides = floats(
        [(n, o.forward, o.option.strike, o.years, o.volatility, o.option.side) for n, o in options]
    ).T
    each = sizes * greeks(forwards, strikes, years, volatility, sides)
    expiries = np.array([option.option.expiry for _, option in options])
    by_expiry = {
        expiry: Greeks(*(each @ (expiries == expiry)).tolist())
        for expiry in np.unique(expiries).tolist()
    }
    total = Greeks(*(each.sum(axis=1) + np.array([linear, 0, 0, 0])).tolist())
    moves, points = floats(GRID_MOVES)[:, None], floats(GRID_POINTS)[:, None, None] / 100
    shocked = np.maximum(volatility + points, VOLATILITY_RANGE[0])
    after = black(forwards * (1 + moves), strikes, years, shocked, sides)
    gains = (after - black(forwards, strikes, years, volatility, sides)) @ sizes
    return CoinGreeks(total, linear, by_expiry, (gains + linear * moves[:, 0]).tolist())
