"""Noticing that profit has been paid into the wallet, and that only one side shows it yet.

A USDC session, a delivery and a closing trade each turn unrealised profit into cash. The wallet and
the positions tell of that apart, and in between the profit counts twice or not at all.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from tailwatch.core.account_data import CoinBalance, PositionRow
from tailwatch.core.contracts import Contract

_NEGLIGIBLE = 0.002  # of a coin's equity


@dataclass(frozen=True)
class _Side:
    """One coin, and the positions that settle in it. Amounts are in that coin."""

    sizes: frozenset[tuple[str, int, float]]
    at_fixed_marks: float  # our equity at marks that never move, which no whole settlement changes
    unexplained: float  # our equity less the wallet's
    equity: float


class SettlementWatch:
    def __init__(self, max_lag: float) -> None:
        self._max_lag = max_lag
        self._agreed: dict[str, _Side] = {}
        self._since = math.inf  # monotonic
        self.coin = ""  # whose settlement is half shown, if any

    def look(
        self,
        rows: Iterable[tuple[PositionRow, float | None]],
        cash: Mapping[str, float],
        coins: Mapping[str, CoinBalance],
        now: float,
        *,
        is_statement: bool,
    ) -> None:
        """Each row comes with its latest mark. Only a statement's are as recent as its wallet's.

        A deposit moves the cash alone too, but then the wallet's equity moves with it.
        """
        sides = _sides(rows, cash, coins)
        halves = (c for c, side in sides.items() if _is_half_settled(self._agreed.get(c), side))
        self.coin = next(halves, "")
        self._since = min(self._since, now) if self.coin else math.inf
        if now - self._since > self._max_lag:
            self.coin, self._since, self._agreed = "", math.inf, sides
        for name, side in sides.items():
            before = self._agreed.get(name)
            if not before or before.sizes != side.sizes or (is_statement and not self.coin):
                self._agreed[name] = side
        self._agreed = {name: self._agreed[name] for name in sides}


def _is_half_settled(before: _Side | None, now: _Side) -> bool:
    if not before or before.sizes != now.sizes:
        return False
    moved = now.at_fixed_marks - before.at_fixed_marks
    is_explained = abs(now.unexplained) <= abs(now.unexplained - moved)
    return abs(moved) > _NEGLIGIBLE * abs(now.equity) and not is_explained


def _sides(
    rows: Iterable[tuple[PositionRow, float | None]],
    cash: Mapping[str, float],
    coins: Mapping[str, CoinBalance],
) -> dict[str, _Side]:
    held: dict[str, list[tuple[PositionRow, float]]] = {}
    for row, mark in rows:
        name = Contract.of(row.key).settlement_coin
        held.setdefault(name, []).append((row, mark or row.basis))
    sides = {}
    for name, marked in held.items():
        if name in coins and (equity := coins[name].equity) is not None:
            balance = cash.get(name, 0.0)
            ours = balance + sum(_worth(row, mark) for row, mark in marked)
            sizes = frozenset((row.symbol, row.leg, row.size) for row, _ in marked)
            at_fixed_marks = balance + sum(_worth(row, 1.0) for row, _ in marked)
            sides[name] = _Side(sizes, at_fixed_marks, ours - equity, equity)
    return sides


def _worth(row: PositionRow, mark: float) -> float:
    """An option's premium has been paid, and a contract's price has not."""
    return row.gain(mark, 0.0 if row.category == "option" else row.basis)
