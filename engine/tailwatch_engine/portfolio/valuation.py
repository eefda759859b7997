"""The one place where a portfolio meets a scenario.

A scenario is each risk factor's move, as a simple return, over a horizon. A portfolio's profit in
it is Σ notional · return, over its rows. Each factor is a row, whose return is its move. Each
non-linear instrument is a further row, whose return is its change in value, fully repriced, over
its underlying's price, and so is each proxied holding. So a linear portfolio costs one matrix
product.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Self

import numpy as np

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.margin.accounts import MarginAccount
from tailwatch_engine.portfolio.option import QuotedOption
from tailwatch_engine.portfolio.positions import Portfolio, Position
from tailwatch_engine.portfolio.proxy import PROXY, Proxied, Proxy

_BUMP = 1e-5  # of a factor's level, for a central difference
_LEAST_LEFT = 1e-6  # of a price, however far it falls


class Valuation:
    """A portfolio at one moment. Moves have the shape (factors, scenarios)."""

    def __init__(
        self,
        portfolio: Portfolio,
        levels: Mapping[str, float],
        time: float,
        horizon: float,
        proxies: Mapping[str, Proxy] | None = None,
        marks: Mapping[str, float] | None = None,
    ) -> None:
        """Every factor that the portfolio needs is in `levels` or has a proxy.

        The order of `levels` is that of the moves. With `proxies` it must hold `PROXY`. Margin
        follows `marks`, where they are known.
        """
        self.portfolio, self.proxies = portfolio, proxies or {}
        self.levels = {**levels, **{s: proxy.price for s, proxy in self.proxies.items()}}
        self._time, self._horizon, self._marks = time, horizon, marks or {}
        self.estimated: Mapping[str, Proxied] = {}  # options that have no fresh quote
        self.factors = tuple(levels)
        if not levels.keys().isdisjoint(portfolio.instruments):
            raise InputError(f"{portfolio.name} has an instrument with a risk factor's name")
        self.rows = (*levels, *portfolio.instruments, *self.proxies)
        # A symbol that has both a factor and a proxy is held in its later row, the proxy's.
        self._places = {name: row for row, name in enumerate(self.rows)}
        self._currencies: dict[int, int] = {}  # the row of each row's stablecoin
        notionals = [0.0] * len(self.rows)
        for position in portfolio.positions:
            row, dollars = self.row_of(position), position.dollars(self.levels)
            if currency := position.currency:
                held = position.currency_held(self.levels[position.symbol])
                self._currencies[row] = self._places[currency]
                notionals[self._places[currency]] += held * self.levels[currency]
                dollars *= self.levels[currency]
            notionals[row] += dollars
        self.notionals: Floats = np.array(notionals)

    @classmethod
    def of_notionals(cls, portfolio: Portfolio, factors: Sequence[str]) -> Self:
        """For a linear portfolio of fixed notionals, which needs neither prices nor a time."""
        if any(position.size for position in portfolio.positions):
            raise InputError(f"{portfolio.name} must hold fixed notionals, and not sizes")
        return cls(portfolio, dict.fromkeys(factors, 1.0), 0, 0)

    def row_of(self, position: Position) -> int:
        return self._places[position.symbol]

    def returns(self, moves: Floats) -> Floats:
        """Each row's over the horizon, with the shape (rows, scenarios)."""
        if self.portfolio.is_linear and not self.proxies:
            return moves
        repriced = self._repriced(moves, self._horizon)
        proxied = [self._proxy_return(symbol, moves) for symbol in self.proxies]
        returns = np.vstack((moves, repriced, *proxied), dtype=moves.dtype)
        for row, currency in self._currencies.items():
            returns[row] *= 1 + returns[currency]
        return returns

    @cached_property
    def proxied(self) -> dict[str, Proxied]:
        return {
            symbol: Proxied(
                float(self.notionals[self._places[symbol]]), proxy.price, proxy.why, proxy.follows
            )
            for symbol, proxy in self.proxies.items()
        }

    def gross(self, leaving_out: Collection[str] = ()) -> float:
        """The sum of its rows' dollars, without their signs."""
        rows = zip(self.rows, self.notionals.tolist(), strict=True)
        return float(sum(abs(dollars) for name, dollars in rows if name not in leaving_out))

    def losses(self, moves: Floats) -> Floats:
        """In dollars over the horizon, in each scenario."""
        return -self.notionals.astype(moves.dtype) @ self.returns(moves)

    def loss(self, moves: Floats) -> float:
        """In the one scenario of these moves, which have the shape (factors,)."""
        return float(self.losses(moves[:, None])[0]) + 0.0

    @cached_property
    def exposures(self) -> Floats:
        """The dollar delta in each factor now: the gain on a small move, over that move."""
        count, instruments = len(self.factors), self.portfolio.instruments
        deltas = self.notionals[:count].copy()
        if instruments:
            bumps = _BUMP * np.eye(count)
            gains = self.notionals[count:][: len(instruments)] @ self._repriced(
                np.hstack((bumps, -bumps)), 0
            )
            deltas += (gains[:count] - gains[count:]) / (2 * _BUMP)
        for symbol, proxy in self.proxies.items():
            if proxy.follows:
                deltas[self._places[proxy.follows]] += self.notionals[self._places[symbol]]
        return deltas

    @cached_property
    def underlyings(self) -> list[int]:
        """For each row, that of its underlying's price. A linear one's is its own."""
        instruments = self.portfolio.instruments
        return [
            self._places[instruments[name].factors[0]] if name in instruments else row
            for row, name in enumerate(self.rows)
        ]

    @cached_property
    def free_margin(self) -> float | None:
        """The portfolio's, now."""
        if self.portfolio.margin:
            return float(self.free_margins(np.zeros((len(self.rows), 1)))[0])
        if self.portfolio.free_margin is None:
            return None
        gains = (p.gain(self._price(p)) for p in self.portfolio.positions)
        return self.portfolio.free_margin + float(sum(gains))

    def free_margins(self, returns: Floats, account: MarginAccount | None = None) -> Floats:
        """In each scenario of these `returns`: of this account, or else of the portfolio's own."""
        if not (account := account or self.portfolio.margin):
            assert self.free_margin is not None
            return self.free_margin + self.notionals @ returns
        free = account.at(self.marks_after(account, returns)).free
        return np.broadcast_to(free, returns.shape[1])

    def marks_after(self, account: MarginAccount, returns: Floats) -> dict[str, Floats]:
        return {symbol: self._marks_after(symbol, returns) for symbol in account.symbols}

    def traded(
        self, account: MarginAccount | None, trades: Iterable[Position], leg: int = 0
    ) -> MarginAccount | None:
        """An account after trades at their marks. None if it lacks the terms of one of them."""
        for trade in trades:
            option = self.portfolio.instruments.get(trade.symbol)
            if (
                account
                and isinstance(option, QuotedOption)
                and trade.symbol not in account.tradable
            ):
                account = replace(
                    account, options=(*account.options, option.margined(trade.symbol, 0))
                )
            if not (account and trade.symbol in account.tradable):
                return None
            inverse = any(c.is_inverse and c.symbol == trade.symbol for c in account.contracts)
            index = self.levels[trade.factors[0]]
            quantity = trade.dollars(self.levels) / (1.0 if inverse else index)
            mark = self._marks.get(trade.symbol) or self._price(trade)
            account = account.traded(trade.symbol, quantity, mark, index, leg)
        return account

    def _marks_after(self, symbol: str, returns: Floats) -> Floats:
        row = self._places[symbol]
        move = floats(returns[row])
        if row in self._currencies:
            move = move / np.maximum(1 + returns[self._currencies[row]], _LEAST_LEFT)
        if instrument := self.portfolio.instruments.get(symbol):
            mark = self._marks.get(symbol) or self.unit_values[symbol]
            return np.maximum(mark + move * self.levels[instrument.factors[0]], 0.0)
        return (self._marks.get(symbol) or self.levels[symbol]) * np.maximum(1 + move, _LEAST_LEFT)

    def _price(self, position: Position) -> float:
        return (self.unit_values if position.instrument else self.levels)[position.symbol]

    @cached_property
    def unit_values(self) -> dict[str, float]:
        """What one unit of each non-linear instrument is worth now."""
        values = self._values(np.zeros((len(self.factors), 1)), 0)[:, 0]
        return dict(zip(self.portfolio.instruments, values.tolist(), strict=True))

    def _values(self, moves: Floats, elapsed: float) -> Floats:
        """Shape (instruments, scenarios)."""
        instruments = list(self.portfolio.instruments.values())
        needed = {factor for each in instruments for factor in each.factors}
        levels = {f: self.levels[f] * (1 + floats(moves[self._places[f]])) for f in needed}
        kinds = [list(run) for _, run in groupby(instruments, type)]
        runs = [run[0].values(run, levels, self._time + elapsed) for run in kinds]
        return runs[0] if len(runs) == 1 else np.vstack([np.empty((0, moves.shape[1])), *runs])

    def _repriced(self, moves: Floats, elapsed: float) -> Floats:
        """The instruments' rows of `returns`."""
        gains = self._values(moves, elapsed)
        gains -= floats(list(self.unit_values.values()))[:, None]
        gains /= floats([self.levels[i.factors[0]] for i in self.portfolio.instruments.values()])[
            :, None
        ]
        return gains

    def _proxy_return(self, symbol: str, moves: Floats) -> Floats:
        proxy, side = self.proxies[symbol], np.sign(self.notionals[self._places[symbol]])
        adverse = proxy.share * side * np.minimum(side * moves[self._places[PROXY]], 0)
        return np.asarray(adverse + (moves[self._places[proxy.follows]] if proxy.follows else 0))
