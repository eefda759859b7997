"""What the API says of options."""

from collections.abc import Mapping

from msgspec import Struct

from tailwatch_engine.core.black import Greeks
from tailwatch_engine.core.times import format_duration, format_time
from tailwatch_engine.monitor.snapshot import Snapshot
from tailwatch_engine.risk.greeks import GRID_MOVES, GRID_POINTS, CoinGreeks


class ProfitGrid(Struct):
    """`profit` has a row for each change of volatility, in points, and a column for each move."""

    moves: tuple[float, ...]
    volatility_points: tuple[int, ...]
    profit: list[list[float]]


class GreeksEntry(Struct):
    """`total` and `grid` count the coin's spot and contracts too, whose delta is `linear_delta`."""

    total: Greeks
    linear_delta: float
    by_expiry: dict[str, Greeks]
    grid: ProfitGrid


class ImpliedEntry(Struct):
    """A coin's volatility at 30 days and at the money, and its skew. Null until they are known.

    `history_share` is by horizon: how much of the forecast rests on history, and not on priors.
    """

    level: float | None
    skew: float | None
    history_share: dict[str, float]


def greeks_entries(by_coin: Mapping[str, CoinGreeks]) -> dict[str, GreeksEntry]:
    return {
        coin: GreeksEntry(
            each.total,
            each.linear,
            {format_time(expiry): greeks for expiry, greeks in each.by_expiry.items()},
            ProfitGrid(GRID_MOVES, GRID_POINTS, each.grid),
        )
        for coin, each in by_coin.items()
    }


def implied_entries(snapshot: Snapshot) -> dict[str, ImpliedEntry]:
    found: dict[str, ImpliedEntry] = {}
    for h in snapshot.horizons:
        for coin, each in h.implied.items():
            entry = found.setdefault(coin, ImpliedEntry(each.level, each.skew, {}))
            entry.history_share[format_duration(h.horizon)] = each.history_share
    return found
