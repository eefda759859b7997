"""What describes a pair family, and the links that keep its parameters in range."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from tailwatch_engine.core.numeric import Floats, kernel

# Probabilities are kept this far from 0 and 1, so that every density is finite.
EDGE = 1e-12

FISHER, INVERSE_ABOVE_TWO, INVERSE_ABOVE_ONE, LOG, SINH, LOGIT = range(6)


@kernel
def from_link(link: int, value: float) -> float:
    """The parameter that a linked value stands for."""
    if link == FISHER:
        return math.tanh(value / 2)
    if link == INVERSE_ABOVE_TWO:
        return 2 + math.exp(-value)
    if link == INVERSE_ABOVE_ONE:
        return 1 + math.exp(-value)
    if link == LOG:
        return math.exp(value)
    if link == SINH:
        return math.sinh(value)
    return 1 / (1 + math.exp(-value))


_TO_LINK: dict[int, Callable[[float], float]] = {
    FISHER: lambda rho: math.log((1 + rho) / (1 - rho)),
    INVERSE_ABOVE_TWO: lambda nu: -math.log(nu - 2),
    INVERSE_ABOVE_ONE: lambda delta: -math.log(delta - 1),
    LOG: math.log,
    SINH: math.asinh,
    LOGIT: lambda share: math.log(share / (1 - share)),
}


@dataclass(frozen=True)
class Parameter:
    name: str
    link: int
    low: float
    high: float

    def clip(self, value: float) -> float:
        return min(max(value, self.low), self.high)

    def linked(self, value: float) -> float:
        return _TO_LINK[self.link](self.clip(value))

    @property
    def linked_bounds(self) -> tuple[float, float]:
        ends = self.linked(self.low), self.linked(self.high)
        return min(ends), max(ends)


@dataclass(frozen=True)
class Family:
    """An exchangeable copula family, unrotated. Its kernels are chosen by `code`."""

    name: str
    code: int
    parameters: tuple[Parameter, ...]
    rotations: tuple[int, ...]
    # Each of these takes the parameters last. None means "by quadrature of the h-function".
    cdf: Callable[..., Floats] | None
    tau: Callable[..., float] | None
    tails: Callable[..., tuple[float, float]]  # lower, upper
    # The parameters with a given Kendall's τ. None means "by root finding".
    from_tau: Callable[[float], tuple[float, ...]] | None


@kernel
def log_sum_less_one(a: float, b: float) -> float:
    """ln(eᵃ + eᵇ − 1) for a, b ≥ 0, without overflow or cancellation."""
    top = max(a, b)
    if top < 30:
        return math.log1p(math.expm1(a) + math.expm1(b))
    return top + math.log1p(math.exp(-abs(a - b)))


@kernel
def log_one_less_exp(x: float) -> float:
    """ln(1 − eˣ) for x < 0 (Mächler 2012)."""
    return math.log(-math.expm1(x)) if x > -0.693 else math.log1p(-math.exp(x))
