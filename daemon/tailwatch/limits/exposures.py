"""The measures of what a portfolio holds, whatever the market may do."""

import math
from collections.abc import Mapping

from tailwatch.core.contracts import Contract
from tailwatch.limits.measure import Figures, Hedgeable, LimitMeasure
from tailwatch_engine.monitor.hedge_advice import HedgeAdvisor
from tailwatch_engine.risk.hedge_policy import Limit


class Gross(LimitMeasure):
    name = "gross"
    title = "Gross exposure"
    parts_of = "the exposure"

    def parts(self, report: Figures) -> Mapping[str, float]:
        held = risk.held if (risk := report.held_by(self.portfolio)) else {}
        return {key: abs(usd) for key, usd in held.items() if not Contract.of(key).is_stablecoin}

    def read(self, report: Figures) -> float | None:
        risk = report.held_by(self.portfolio)
        return risk.exposure.gross if risk and risk.exposure else None


class Leverage(Gross):
    """Gross exposure over equity."""

    name = "leverage"
    title = "Leverage"
    bounded_by = ("max_ratio",)
    needs_equity = True
    most_ratio = 1_000.0

    def read(self, report: Figures) -> float | None:
        gross, equity = super().read(report), report.equity(self.portfolio)
        # With no equity left, any position at all breaks the limit.
        return None if gross is None or equity is None else gross / max(equity, 0.01)

    def dollars(self, value: float, report: Figures) -> float | None:
        return super().read(report)

    def amount(self, value: float) -> str:
        return f"{value:,.3g}×"


class CoinExposure(Hedgeable):
    """The size of a coin's net delta, over its spot, contracts and options."""

    name = "exposure"
    may_take = ("coin",)
    parts_of = "the exposure"

    @property
    def title(self) -> str:
        return f"Exposure to {self.coin or 'each coin'}"

    def read(self, report: Figures) -> float | None:
        return float(sum(self.parts(report).values())) if report.held_by(self.portfolio) else None

    def parts(self, report: Figures) -> Mapping[str, float]:
        """Of the coin with the largest exposure, signed so that their sum is positive."""
        held = risk.held if (risk := report.held_by(self.portfolio)) else {}
        keys = max(self._coins(held), key=lambda each: abs(sum(held[k] for k in each)), default=[])
        side = math.copysign(1, sum(held[key] for key in keys))
        return {key: side * held[key] for key in keys}

    def hedge_limit(self, bound: float, advisor: HedgeAdvisor) -> Limit:
        return Limit(advisor.exposure_bound(self._coins, bound))

    def _coins(self, keys: Mapping[str, float]) -> list[list[str]]:
        """The keys of each coin that it limits. Stablecoins are cash, unless one is named."""
        coins: dict[str, list[str]] = {}
        for contract in map(Contract.of, keys):
            if contract.coin == self.coin or not (self.coin or contract.is_stablecoin):
                coins.setdefault(contract.coin, []).append(contract.key)
        return list(coins.values())


class _Greek(LimitMeasure):
    """One coin's size, or with no coin the sum of every coin's: they do not offset each other."""

    may_take = ("coin",)
    parts_of = "it, by coin"

    @property
    def title(self) -> str:
        return self.name.capitalize() + f" of {self.coin}" * bool(self.coin)

    def read(self, report: Figures) -> float | None:
        is_known = report.greeks_of(self.portfolio) is not None
        return float(sum(self.parts(report).values())) if is_known else None

    def parts(self, report: Figures) -> Mapping[str, float]:
        by_coin = (report.greeks_of(self.portfolio) or {}).items()
        return {c: abs(getattr(x.total, self.name)) for c, x in by_coin if self.coin in (None, c)}


class Vega(_Greek):
    name = "vega"


class Gamma(_Greek):
    name = "gamma"
