"""An account's positions as the engine's holdings, each held against the margin that it states."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from tailwatch.books.margin.builder import HoldingBuilder
from tailwatch.core.account_data import PositionRow
from tailwatch.core.contracts import Contract
from tailwatch.core.wording import dollars
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.margin.accounts import IsolatedMargin, MarginAccount, PortfolioMargin
from tailwatch_engine.margin.holdings import SHORT_OPTION_RATE, FuturesPosition, OptionPosition

# A position's margin agrees with Bybit's within this share of it, or this many dollars.
_SHARE_APART, _DOLLARS_APART = 0.1, 10.0
_MOST_SHARE = 10.0  # of what the tiers give, that a stated margin is followed to
# A short option's factor is published only for BTC. Any of 1% to 15% of the index is believed.
_SURCHARGES = (-0.02, 0.12)


class MarginedRows:
    """`excess` is the dollars by which Bybit's margins exceed our formulas', where they should not.

    It is None if a contract states no margin. `doubts` name those that are far apart.
    """

    def __init__(
        self,
        builder: HoldingBuilder,
        rows: Sequence[PositionRow],
        mode: type[MarginAccount],
        time: float,
    ) -> None:
        self._builder, self._mode = builder, mode
        self.excess: float | None = 0.0
        self.doubts: list[str] = []
        held = [row for row in rows if row.size]
        sides = {(row.symbol, row.size > 0) for row in held}
        self.contracts = tuple(
            self._contract(row, has_two_legs=(row.symbol, row.size < 0) in sides)
            for row in held
            if row.category != "option"
        )
        options = (self._option(row, time) for row in held if row.category == "option")
        self.options = tuple(filter(None, options))
        self.marks = position_marks(held)

    def _contract(self, row: PositionRow, *, has_two_legs: bool) -> FuturesPosition:
        key = row.key
        contract = self._builder.contract(key, row.size, row.basis, row.leverage)
        mark, stated = floats([_mark(row)]), row.maintenance
        price = Contract.of(key).settlement_price(_mark(row))
        by_tiers = float(contract.maintenance(mark)[0])
        if not (stated and by_tiers > 0):
            self.excess = None if self._mode is IsolatedMargin else self.excess
        else:
            ours = by_tiers + contract.closing_fee
            share = (stated - contract.closing_fee) / by_tiers
            contract = replace(contract, share=min(max(share, 0.0), _MOST_SHARE))
            # Bybit does not publish how much less it asks of legs that offset each other.
            is_relieved = has_two_legs and stated < ours and self._mode is not IsolatedMargin
            if contract.has_tiers and not is_relieved:
                self._compare(f"maintenance margin of {key}", ours * price, stated * price)
                if self.excess is not None:
                    self.excess += (stated - ours) * price
        return self._isolated(row, contract, price) if self._mode is IsolatedMargin else contract

    def _isolated(
        self, row: PositionRow, contract: FuturesPosition, price: float
    ) -> FuturesPosition:
        """Bybit's liquidation price tells how much margin the position has."""
        contract, stated = replace(contract, adds_margin=row.adds_margin), row.posted
        added = (stated or 0.0) - contract.isolated().posted - contract.closing_fee
        by_balance = contract.isolated(max(added, 0.0))
        if not (liquidation := row.liquidation_price):
            return by_balance
        contract = contract.liquidated_at(liquidation)
        # With no stated balance, margin that was added by hand is unknown. Too little still shows.
        if stated or contract.posted < by_balance.posted / 2:
            ours = (contract.posted + contract.closing_fee) * price
            theirs = (stated or by_balance.posted) * price
            self._compare(f"margin of {contract.symbol}, by its liquidation price,", ours, theirs)
        return contract

    def _option(self, row: PositionRow, time: float) -> OptionPosition | None:
        """Only portfolio margin reprices it."""
        key, mark = row.key, _mark(row)
        marked = (mark, time) if self._mode is PortfolioMargin else ()
        option = self._builder.option(key, row.size, *marked)
        if not (option and option.size < 0 and (stated := row.maintenance)):
            return option
        index = self._builder.indices[option.underlying]
        ours = -row.size * (SHORT_OPTION_RATE * index + mark)
        surcharge = (stated - ours) / (-row.size * index)
        if _SURCHARGES[0] <= surcharge <= _SURCHARGES[1]:
            return replace(option, surcharge=surcharge)
        self._compare(f"maintenance margin of {row.symbol}", ours, stated)
        return option

    def _compare(self, what: str, ours: float, theirs: float) -> None:
        if abs(ours - theirs) > max(_SHARE_APART * abs(theirs), _DOLLARS_APART):
            self.doubts.append(f"the {what} is {dollars(ours)}, and Bybit gives {dollars(theirs)}")


def position_marks(rows: Iterable[PositionRow]) -> dict[str, Floats]:
    return {row.key: floats([_mark(row)]) for row in rows}


def _mark(row: PositionRow) -> float:
    """Only an option can be worth nothing."""
    mark = row.mark
    return row.basis if mark is None or not (mark > 0 or row.category == "option") else mark
