"""The maintenance margin of derivatives under portfolio margin.

It is each coin's worst loss on Bybit's grid of prices and volatilities, plus contingencies.
Bybit does not publish their coefficients, so those here are invented.
"""

import itertools
from collections.abc import Callable

from tailwatch.simulator.ledger import Holdings
from tailwatch.simulator.listing import base_coin
from tailwatch.simulator.options import Quote

_PRICE_MOVES = [step / 50 for step in range(-5, 6)]
_VOLATILITY_SHOCKS = (-0.2, 0.0, 0.24)  # each a share of the volatility, at 30 days from expiry
_GRID = list(itertools.product(_PRICE_MOVES, _VOLATILITY_SHOCKS))
_CONTINGENCY = 0.005  # of the value of contracts, and of the coins behind short options


def derivatives_margin(
    state: Holdings, mark: Callable[[str], float], quote: Callable[[str], Quote | None]
) -> float:
    """In dollars. `quote` gives None for an option that has expired."""
    gains: dict[str, list[list[float]]] = {}  # by coin: each position's, in each case of the grid
    gross = 0.0
    for (category, symbol, _), held in state.contracts.items():
        dollars = held.size * (1.0 if category == "inverse" else mark(symbol))
        gains.setdefault(base_coin(symbol), []).append([dollars * move for move, _ in _GRID])
        gross += abs(dollars)
    for (_, symbol, _), held in state.options.items():
        if quoted := quote(symbol):
            scale, now = (30 / max(365 * quoted.years, 1)) ** 0.3, quoted.value()
            gains.setdefault(base_coin(symbol), []).append(
                [held.size * (quoted.value(move, shock * scale) - now) for move, shock in _GRID]
            )
            gross += max(-held.size, 0.0) * quoted.forward
    losses = (-min(map(sum, zip(*rows, strict=True))) for rows in gains.values())
    return sum(losses) + _CONTINGENCY * gross
