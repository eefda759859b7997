"""What a stress scenario supposes."""

import math
import re
from dataclasses import dataclass
from typing import Literal, Self

from tailwatch_engine.core.errors import InputError

Relation = Literal["=", "<=", ">="]

_SIGNS = {"=": "", "<=": "≤ ", ">=": "≥ "}
_SHOCK = re.compile(
    r"(?P<relation><=|>=|=)?(?P<quantile>q)?(?P<number>[+-]?(\d+(\.\d*)?|\.\d+)(e-?\d+)?)"
    r"(?P<percent>%)?(?P<worse>orworse)?"
)


@dataclass(frozen=True)
class Shock:
    """One symbol's move is equal to, at most, or at least a value.

    The value is a simple return or, if `is_quantile`, a probability of the symbol's own forecast.
    """

    symbol: str
    value: float
    relation: Relation = "="
    is_quantile: bool = False

    def __post_init__(self) -> None:
        if self.is_quantile and not 0 < self.value < 1:
            raise InputError(f"{self.symbol}: a quantile must lie between 0% and 100%")
        if not -1 < self.value < math.inf:
            raise InputError(
                f"{self.symbol}: a shock of {self.value:.0%} is impossible, as a price cannot "
                "fall by 100% or more (a fall of 15% is -15% or -0.15)"
            )

    @classmethod
    def parse(cls, symbol: str, text: str) -> Self:
        """Read "-15%" or "-0.15", "<=-15%" or "-15% or worse", "q1%", or "<=q1%"."""
        plain = (
            "".join(text.lower().split()).replace("−", "-").replace("≤", "<=").replace("≥", ">=")
        )
        match = _SHOCK.fullmatch(plain)
        if not match:
            raise InputError(
                f"{symbol}: {text!r} is not a shock: write -15% for a move, <=-15% for that or "
                "worse, q1% for the 1% quantile, or <=q1% for the tail beyond it"
            )
        value = float(match["number"]) / (100 if match["percent"] else 1)
        if value >= 1 and not match["percent"]:
            raise InputError(f"{symbol}: write {text}% or {value:.0%}, whichever {text!r} means")
        relation: Relation = "="
        if match["worse"]:
            relation = "<=" if value < (0.5 if match["quantile"] else 0) else ">="
        elif match["relation"] in ("<=", ">="):
            relation = "<=" if match["relation"] == "<=" else ">="
        return cls(symbol, value, relation, bool(match["quantile"]))

    def __str__(self) -> str:
        value = (
            f"its {self.value * 100:g}% quantile"
            if self.is_quantile
            else f"{self.value * 100:+.4g}%"
        )
        return f"{self.symbol} {_SIGNS[self.relation]}{value}"


@dataclass(frozen=True)
class Scenario:
    name: str
    horizon: int  # seconds
    shocks: tuple[Shock, ...] = ()
    volatility: float = 1.0  # multiplies every symbol's
    correlation: float = 0.0  # moves every correlation this share of the way to 1

    def __post_init__(self) -> None:
        if len(set(self.symbols)) < len(self.shocks):
            raise InputError(f"scenario {self.name} shocks one symbol twice")
        if not 0 < self.volatility <= 100:
            raise InputError(f"volatility must be a multiple from 0 to 100, not {self.volatility}")
        if not 0 <= self.correlation <= 1:
            raise InputError(f"correlation must be a share from 0 to 1, not {self.correlation}")

    @property
    def symbols(self) -> tuple[str, ...]:
        return tuple(shock.symbol for shock in self.shocks)

    def __str__(self) -> str:
        parts = [str(shock) for shock in self.shocks]
        if self.volatility != 1:
            parts.append(f"volatility ×{self.volatility:g}")
        if self.correlation:
            parts.append(f"correlations {self.correlation:.0%} of the way to 1")
        return ", ".join(parts)
