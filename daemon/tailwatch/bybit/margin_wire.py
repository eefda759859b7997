"""Bybit's JSON for margin tiers, fees, price limits and order books."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

from msgspec import Meta, Struct, field

from tailwatch.bybit.account_wire import Number, number
from tailwatch.core.market_data import Millis, Price, Volume
from tailwatch_engine.margin.tiers import CollateralTiers, RiskTiers

_Ratio = Annotated[float, Meta(ge=0, le=1)]


class RiskLimit(Struct, frozen=True, rename="camel"):
    symbol: str
    risk_limit_value: Volume
    maintenance_margin: Volume
    initial_margin: Volume
    max_leverage: Price
    mm_deduction: Number = ""

    @property
    def rate(self) -> float:
        """Some replies are in percent. Initial margin times leverage is 1 in the others."""
        in_percent = self.initial_margin * self.max_leverage > 10
        return self.maintenance_margin / (100 if in_percent else 1)


def risk_tiers(rows: Sequence[RiskLimit]) -> RiskTiers:
    tiers = sorted(rows, key=lambda row: row.risk_limit_value)
    ladder = RiskTiers.of(
        [tier.risk_limit_value for tier in tiers],
        [tier.rate for tier in tiers],
        [number(tier.mm_deduction) for tier in tiers],
    )
    return replace(ladder, leverages=tuple(tier.max_leverage for tier in tiers))


class _CollateralRatio(Struct, frozen=True, rename="camel"):
    min_qty: Volume
    collateral_ratio: _Ratio
    max_qty: Number = ""


class Collateral(Struct, frozen=True, rename="camel"):
    currency: str
    collateral_ratio_list: list[_CollateralRatio]

    @property
    def tiers(self) -> CollateralTiers:
        """Nothing counts beyond the last tier, if that has an end."""
        rows = self.collateral_ratio_list
        ratios = {end: 0.0 for row in rows if (end := number(row.max_qty))}
        ratios |= {row.min_qty: row.collateral_ratio for row in rows}
        return CollateralTiers(tuple(sorted(ratios)), tuple(ratios[q] for q in sorted(ratios)))


class _LoanTier(Struct, frozen=True):
    rate: _Ratio = field(name="positionMMR")


class LoanTiers(Struct, frozen=True, rename="camel"):
    currency: str
    position_tiers_ratio_list: list[_LoanTier]


class FeeRate(Struct, frozen=True, rename="camel"):
    """An option's row has no symbol."""

    taker_fee_rate: Annotated[float, Meta(ge=0, lt=0.1)]
    symbol: str = ""


class PriceLimit(Struct, frozen=True):
    symbol: str
    lowest_sale: Price = field(name="sellLmt")
    highest_purchase: Price = field(name="buyLmt")


class Depth(Struct, frozen=True):
    """An order book, as rows of price and size."""

    symbol: str = field(name="s")
    bids: list[tuple[Price, Volume]] = field(name="b")
    asks: list[tuple[Price, Volume]] = field(name="a")
    time: Millis = field(name="ts", default=0)
