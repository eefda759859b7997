"""What a portfolio holds."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.margin.accounts import MarginAccount
from tailwatch_engine.portfolio.instrument import Instrument
from tailwatch_engine.portfolio.option import Option, QuotedOption, implied_coin


@dataclass(frozen=True)
class Position:
    """A holding, negative when short: `size` units, or a fixed `notional` in dollars.

    With no `instrument` it is linear: `symbol` is a risk factor, and one unit is worth its level.
    If it is priced in a stablecoin, `currency` is that coin's risk factor. What it gains over
    `entry` is then held in that coin. `entry` is 0 for a coin, and by default the present price.
    """

    symbol: str
    size: float = 0.0
    notional: float = 0.0
    mark: float | None = None  # the price at which its portfolio's margin was last known
    instrument: Instrument | None = field(default=None, kw_only=True)
    currency: str | None = field(default=None, kw_only=True)
    entry: float | None = field(default=None, kw_only=True)
    # Its owner's latest price. A position that has one can be proxied when no market prices it.
    last_price: float | None = field(default=None, kw_only=True)
    owner: str = field(default="", kw_only=True)  # in a firm, the member that holds it

    @classmethod
    def inverse(
        cls, symbol: str, dollars: float, entry: float | None = None, mark: float | None = None
    ) -> Self:
        """Q dollars of an inverse contract gain Q·(P/E − 1) dollars, as Q/E coins would.

        Without the entry price E, it is taken to be the present one. The coin that backs the
        contract is a position of its own.
        """
        if not entry:
            return cls(symbol, 0.0, dollars, mark)
        return cls(symbol, dollars / entry, mark=mark, entry=entry)

    def __post_init__(self) -> None:
        if not math.isfinite(self.size + self.notional):
            raise InputError(f"the position in {self.symbol} is not a finite number")
        if self.instrument and self.notional:
            raise InputError(f"the position in {self.symbol} needs a size, and not a notional")

    @property
    def factors(self) -> tuple[str, ...]:
        if self.instrument:
            return self.instrument.factors
        return (self.symbol, self.currency) if self.currency else (self.symbol,)

    def dollars(self, levels: Mapping[str, float]) -> float:
        """Its notional in dollars, at its underlying's price."""
        return self.size * levels[self.factors[0]] + self.notional

    def currency_held(self, price: float) -> float:
        """The units of its `currency` that it is worth at this price."""
        return 0.0 if self.entry is None else self.size * (price - self.entry)

    def gain(self, price: float) -> float:
        """The dollars gained from its mark to this price. With no mark there is no gain to tell."""
        return (self.size + self.notional / self.mark) * (price - self.mark) if self.mark else 0.0


@dataclass(frozen=True)
class Portfolio:
    name: str
    positions: tuple[Position, ...]
    reverse_loss: float | None = None  # for reverse stress; by default a tenth of gross exposure
    # Equity less maintenance margin, at the positions' marks. It moves only with gains and losses.
    free_margin: float | None = None
    # The exchange's rules, under which maintenance margin moves too. It overrides `free_margin`.
    margin: MarginAccount | None = field(default=None, kw_only=True)

    @classmethod
    def of_weights(cls, weights: Mapping[str, float], name: str = "book") -> Self:
        return cls(name, tuple(Position(symbol, notional=w) for symbol, w in weights.items()))

    def plus(self, trades: Iterable[Position]) -> Self:
        """Its `margin` stays as it is, since that needs prices: see `Valuation.traded`."""
        return replace(self, positions=(*self.positions, *trades))

    @cached_property
    def holdings(self) -> object:
        """Equal for two portfolios that differ in no more than their marks and balances."""
        sizes = tuple((p.symbol, p.size, p.notional) for p in self.positions)
        return sizes, self.reverse_loss, type(self.margin)

    @cached_property
    def symbols(self) -> tuple[str, ...]:
        """The risk factors that its positions need."""
        return tuple(dict.fromkeys(f for position in self.positions for f in position.factors))

    @cached_property
    def price_factors(self) -> tuple[str, ...]:
        """Its `symbols`, less the factors of implied volatility."""
        return tuple(symbol for symbol in self.symbols if not implied_coin(symbol))

    @cached_property
    def instruments(self) -> dict[str, Instrument]:
        """Those of its non-linear positions, by symbol."""
        return {p.symbol: p.instrument for p in self.positions if p.instrument}

    @cached_property
    def options(self) -> dict[str, Option]:
        """Those of its instruments that have yet to be given a quote."""
        return {s: each for s, each in self.instruments.items() if isinstance(each, Option)}

    @cached_property
    def option_underlyings(self) -> dict[str, str]:
        """By coin, for its options that have been given a quote."""
        quoted = (each for each in self.instruments.values() if isinstance(each, QuotedOption))
        return {each.option.coin: each.option.underlying for each in quoted}

    @cached_property
    def by_owner(self) -> dict[str, list[Position]]:
        """Empty unless it is a firm's."""
        found: dict[str, list[Position]] = {}
        for position in self.positions:
            found.setdefault(position.owner, []).append(position)
        return found if any(found) else {}

    @cached_property
    def is_linear(self) -> bool:
        return not any(position.instrument or position.currency for position in self.positions)

    def __post_init__(self) -> None:
        for position in self.positions:
            known = self.instruments.get(position.symbol)
            if position.instrument is not known and position.instrument != known:
                raise InputError(f"{position.symbol} names two different instruments")
