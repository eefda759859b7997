"""The one place where a portfolio meets a scenario.

A scenario is each risk factor's move, as a simple return, over a horizon. A portfolio's profit in
it is Σ notional · return, over its rows. Each factor is a row, whose return is its move. Each
non-linear instrument is a further row, whose return is its change in value, fully repriced, over
its underlying's price. So is each proxied holding, and each position under isolated margin, whose
loss has a limit. So a linear portfolio costs one matrix product.
"""

import copy
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Self

import numpy as np

from tailwatch_engine.core.denomination import LINEAR
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats, Ints, floats, kernel
from tailwatch_engine.margin.accounts import IsolatedMargin, MarginAccount
from tailwatch_engine.margin.sums import MarkTable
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
        self._held_in = dict(self._places)  # and an isolated one in a later row still
        self._currencies: dict[int, int] = {}  # the row of each row's stablecoin
        self._mark_terms: dict[tuple[str, ...], tuple[Ints, Floats]] = {}
        notionals = self._notionals_of(portfolio.positions)
        self._dollars = floats(notionals)  # with each isolated position still in its price's row
        account = portfolio.margin
        self._isolated = {
            symbol: contract
            for symbol, contract in (
                account.limited if isinstance(account, IsolatedMargin) else {}
            ).items()
            if symbol in self._places and contract.size * notionals[self._places[symbol]] > 0
        }
        for symbol in self._isolated:
            row, self._held_in[symbol] = self._places[symbol], len(notionals)
            if row in self._currencies:
                self._currencies[len(notionals)] = self._currencies[row]
            notionals.append(notionals[row])
            notionals[row] = 0.0
        self.rows += tuple(self._isolated)
        self.notionals: Floats = np.array(notionals)

    def _notionals_of(self, positions: Iterable[Position]) -> list[float]:
        notionals = [0.0] * len(self.rows)
        for position in positions:
            row, dollars = self.row_of(position), position.dollars(self.levels)
            if currency := position.currency:
                held = position.currency_held(self.levels[position.symbol])
                self._currencies[row] = self._places[currency]
                notionals[self._places[currency]] += held * self.levels[currency]
                dollars *= self.levels[currency]
            notionals[row] += dollars
        return notionals

    @cached_property
    def by_owner(self) -> dict[str, Floats]:
        """Each member's part of a firm's `notionals`."""
        owned = self.portfolio.by_owner.items()
        return {owner: floats(self._notionals_of(positions)) for owner, positions in owned}

    @classmethod
    def of_notionals(cls, portfolio: Portfolio, factors: Sequence[str]) -> Self:
        """For a linear portfolio of fixed notionals, which needs neither prices nor a time."""
        if any(position.size for position in portfolio.positions):
            raise InputError(f"{portfolio.name} must hold fixed notionals, and not sizes")
        return cls(portfolio, dict.fromkeys(factors, 1.0), 0, 0)

    def over(self, horizon: float) -> Self:
        """For another horizon. All that has been worked out about the present carries over."""
        twin = copy.copy(self)
        twin._horizon = horizon
        return twin

    def unproxied(self) -> "Valuation":
        """For moves that are given, not drawn: it has only the factors it needs, and no proxy."""
        account = self.portfolio.margin
        needed = (*self.portfolio.symbols, *(account.symbols if account else ()))
        levels = {factor: self.levels[factor] for factor in needed if factor in self.levels}
        return Valuation(self.portfolio, levels, self._time, self._horizon, marks=self._marks)

    def row_of(self, position: Position) -> int:
        return self._held_in[position.symbol]

    def returns(self, moves: Floats, *, in_order: bool = False) -> Floats:
        """Each row's over the horizon, with the shape (rows, scenarios).

        Scenarios that are `in_order` are the points of one path.
        """
        if self.portfolio.is_linear and len(self.rows) == len(moves):
            return moves
        returns = np.empty((len(self.rows), moves.shape[1]), moves.dtype)
        first, last = len(moves), len(moves) + len(self.portfolio.instruments)
        returns[:first] = moves
        self._reprice(moves, self._horizon, returns[first:last])
        for row, symbol in enumerate(self.proxies, last):
            returns[row] = self._proxy_return(symbol, moves)
        for symbol in self._isolated:
            move = returns[self._places[symbol]]
            returns[self._held_in[symbol]] = self._isolated_return(symbol, move, in_order)
        for row, currency in self._currencies.items():
            returns[row] *= 1 + returns[currency]
        return returns

    @cached_property
    def proxied(self) -> dict[str, Proxied]:
        return {
            symbol: Proxied(
                float(self._dollars[self._places[symbol]]), proxy.price, proxy.why, proxy.follows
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

    def loss_parts(self, returns: Floats) -> dict[str, float]:
        """By symbol, in the one scenario of these returns, which have the shape (rows,)."""
        parts: dict[str, float] = {}
        for name, loss in zip(self.rows, (-self.notionals * returns).tolist(), strict=True):
            if loss:
                parts[name] = parts.get(name, 0.0) + loss
        return parts

    def loss(self, moves: Floats) -> float:
        """In the one scenario of these moves, which have the shape (factors,)."""
        return float(self.losses(moves[:, None])[0]) + 0.0

    @cached_property
    def exposures(self) -> Floats:
        """The dollar delta in each factor now: the gain on a small move, over that move."""
        count, slopes = len(self.factors), self._instrument_slopes
        deltas = self._dollars[:count] + self._dollars[count:][: len(slopes)] @ slopes
        for symbol, proxy in self.proxies.items():
            if proxy.follows:
                deltas[self._places[proxy.follows]] += self._dollars[self._places[symbol]]
        return floats(deltas)

    @cached_property
    def position_deltas(self) -> list[tuple[str, float]]:
        """Each symbol that is held, or each leg in hedge mode, with its dollars of delta.

        A firm's members are not netted against each other.
        """
        count, rows = len(self.factors), np.arange(len(self.portfolio.instruments))
        slopes = np.ones(len(self._dollars))
        slopes[count + rows] = self._instrument_slopes[rows, self.underlyings[count:][: len(rows)]]
        found = [
            each
            for dollars in self.by_owner.values() or [self._dollars]
            for each in zip(self.rows, (dollars * slopes).tolist(), strict=False)
            if each[1]
        ]
        for symbol, size in self.portfolio.margin.offset_sizes if self.portfolio.margin else ():
            found += [(symbol, side * size * self.levels.get(symbol, 0.0)) for side in (1, -1)]
        return found

    @cached_property
    def _instrument_slopes(self) -> Floats:
        """The delta of a dollar in each, with the shape (instruments, factors)."""
        count, instruments = len(self.factors), list(self.portfolio.instruments.values())
        slopes = np.zeros((len(instruments), count))
        if not instruments:
            return slopes
        moved = sorted(self._places[factor] for factor in self._instruments_factors)
        bumps = _BUMP * np.eye(count)[:, moved]
        returns = np.empty((len(instruments), 2 * len(moved)))
        self._reprice(np.hstack((bumps, -bumps)), 0, returns)
        above, below = np.split(returns, 2, axis=1)
        slopes[:, moved] = (above - below) / (2 * _BUMP)
        # A scenario slides an option along its smile. Its delta is Bybit's, which does not.
        options = {n: each for n, each in enumerate(instruments) if isinstance(each, QuotedOption)}
        rows, columns = list(options), [self.underlyings[count + n] for n in options]
        slopes[rows, columns] = QuotedOption.deltas(list(options.values())) / self._prices[rows]
        return slopes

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
        """The portfolio's, now.

        It is unknown while its account holds something that its positions do not. An exchange
        reports a trade's position and its cash apart, so the two can differ for a moment.
        """
        if account := self.portfolio.margin:
            if not self._places.keys() >= set(account.symbols):
                return None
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
        free = account.at(self.marks_after(account.symbols, returns)).free
        return np.broadcast_to(free, returns.shape[1])

    def marks_after(self, symbols: tuple[str, ...], returns: Floats) -> MarkTable:
        """Each is its present mark plus its return on a base, down to a floor."""
        if symbols not in self._mark_terms:
            terms = floats([self._terms_of_mark(symbol) for symbol in symbols]).reshape(-1, 3)
            rows = [self._places[symbol] for symbol in symbols]
            places = np.array([rows, [self._currencies.get(row, -1) for row in rows]], np.int64)
            self._mark_terms[symbols] = places, terms
        return MarkTable(symbols, _marks(np.ascontiguousarray(returns), *self._mark_terms[symbols]))

    def traded(
        self,
        account: MarginAccount | None,
        trades: Iterable[Position],
        leg: int = 0,
        price: float = 0.0,
    ) -> MarginAccount | None:
        """After trades at this price, or at their marks. None if it lacks the terms of one."""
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
            unit = next((c.unit for c in account.contracts if c.symbol == trade.symbol), LINEAR)
            index = self.levels[trade.factors[0]]
            quantity = trade.dollars(self.levels) / index / unit.coins(trade.entry or index)
            mark = price or self._marks.get(trade.symbol) or self._price(trade)
            account = account.traded(trade.symbol, quantity, mark, index, leg)
        return account

    def _terms_of_mark(self, symbol: str) -> tuple[float, float, float]:
        if instrument := self.portfolio.instruments.get(symbol):
            mark = self._marks.get(symbol) or self.unit_values[symbol]
            return mark, self.levels[instrument.factors[0]], 0.0
        mark = self._marks.get(symbol) or self.levels[symbol]
        return mark, mark, _LEAST_LEFT * mark

    def _price(self, position: Position) -> float:
        return (self.unit_values if position.instrument else self.levels)[position.symbol]

    @cached_property
    def unit_values(self) -> dict[str, float]:
        """What one unit of each non-linear instrument is worth now."""
        return dict(zip(self.portfolio.instruments, self._values_now.tolist(), strict=True))

    @cached_property
    def _values_now(self) -> Floats:
        count = len(self.portfolio.instruments)
        values, still = np.empty((count, 1)), np.zeros((len(self.factors), 1))
        self._write_gains(still, 0, np.zeros(count), np.ones(count), values)
        return values[:, 0]

    @cached_property
    def _prices(self) -> Floats:
        """Of each instrument's underlying."""
        return floats([self.levels[i.factors[0]] for i in self.portfolio.instruments.values()])

    @cached_property
    def _instruments_factors(self) -> set[str]:
        return {factor for each in self.portfolio.instruments.values() for factor in each.factors}

    def _reprice(self, moves: Floats, elapsed: float, out: Floats) -> None:
        """Write the instruments' rows of `returns`."""
        self._write_gains(moves, elapsed, self._values_now, 1 / self._prices, out)

    def _write_gains(
        self, moves: Floats, elapsed: float, before: Floats, scales: Floats, out: Floats
    ) -> None:
        needed, time, first = self._instruments_factors, self._time + elapsed, 0
        levels = {f: self.levels[f] * (1 + floats(moves[self._places[f]])) for f in needed}
        for _, alike in groupby(self.portfolio.instruments.values(), type):
            run = list(alike)
            rows, first = slice(first, first + len(run)), first + len(run)
            run[0].write_gains(run, levels, time, before[rows], scales[rows], out[rows])

    def _isolated_return(self, symbol: str, move: Floats, in_order: bool) -> Floats:
        contract, now = self._isolated[symbol], floats([self.levels[symbol]])
        after = now * np.maximum(1 + move, _LEAST_LEFT)
        gain = contract.isolated_gain(after, in_order=in_order) - contract.isolated_gain(now)
        return floats(gain / (contract.coins * now))

    def _proxy_return(self, symbol: str, moves: Floats) -> Floats:
        proxy, side = self.proxies[symbol], np.sign(self._dollars[self._places[symbol]])
        adverse = proxy.share * side * np.minimum(side * moves[self._places[PROXY]], 0)
        return np.asarray(adverse + (moves[self._places[proxy.follows]] if proxy.follows else 0))


@kernel
def _marks(returns: Floats, places: Ints, terms: Floats) -> Floats:
    """`places` has each mark's row, and its stablecoin's or −1. That coin's move is taken out."""
    marks = np.empty((len(terms), returns.shape[1]))
    for n in range(len(terms)):
        own, currency, out = returns[places[0, n]], returns[places[1, n]], marks[n]
        now, base, floor = terms[n, 0], terms[n, 1], terms[n, 2]
        if places[1, n] < 0:
            for j in range(out.size):
                out[j] = max(now + base * own[j], floor)
        else:
            for j in range(out.size):
                out[j] = max(now + base * own[j] / max(1.0 + currency[j], _LEAST_LEFT), floor)
    return marks
