"""One interface to every pair copula."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, optimize

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats, floats, kernel
from tailwatch_engine.model.copulas.families import registry
from tailwatch_engine.model.copulas.families.base import EDGE, Family, from_link

_Loop = Callable[[int, int, Floats, Floats, float, float], Floats]


def family_named(name: str) -> Family:
    if name not in registry.FAMILIES:
        raise InputError(f"{name!r} is not a copula family: use {', '.join(registry.FAMILIES)}")
    return registry.FAMILIES[name]


@dataclass(frozen=True)
class PairCopula:
    """A family, its parameters, and a rotation in degrees. Methods broadcast their arguments."""

    family: str
    parameters: tuple[float, ...]
    rotation: int = 0

    def __post_init__(self) -> None:
        kind = family_named(self.family)
        if self.rotation not in kind.rotations:
            raise InputError(f"{self.family} has the rotations {kind.rotations}")
        if len(self.parameters) != len(kind.parameters):
            raise InputError(f"{self.family} takes {', '.join(p.name for p in kind.parameters)}")
        for value, spec in zip(self.parameters, kind.parameters, strict=True):
            if not spec.low <= value <= spec.high:
                raise InputError(
                    f"{self.family}'s {spec.name} must be {spec.low} to {spec.high}, not {value}"
                )

    @classmethod
    def from_tau(cls, family: str, tau: float, rotation: int = 0) -> Self:
        """The member whose Kendall's τ is nearest `tau`. For "sjc" it has equal tails."""
        kind = family_named(family)
        upright = min(max(-tau if rotation in (90, 270) else tau, -0.999), 0.999)
        values = kind.from_tau(upright) if kind.from_tau else _solve_tau(kind, upright)
        return cls.nearest(family, values, rotation)

    @classmethod
    def nearest(cls, family: str, values: ArrayLike, rotation: int = 0) -> Self:
        """The member with these parameters, each brought into its range."""
        specs = zip(family_named(family).parameters, floats(values), strict=False)
        return cls(family, tuple(spec.clip(float(value)) for spec, value in specs), rotation)

    @classmethod
    def from_linked(cls, family: str, linked: ArrayLike, rotation: int = 0) -> Self:
        """The member whose parameters have these values after their links."""
        specs = zip(family_named(family).parameters, floats(linked), strict=True)
        return cls.nearest(family, [from_link(spec.link, x) for spec, x in specs], rotation)

    @property
    def kind(self) -> Family:
        return registry.FAMILIES[self.family]

    @property
    def name(self) -> str:
        """The family, and its rotation if it has one, as in "gumbel180"."""
        return f"{self.family}{self.rotation or ''}"

    @property
    def transposed(self) -> "PairCopula":
        """The same copula, with u and v exchanged."""
        return PairCopula(self.family, self.parameters, registry.transposed(self.rotation))

    def log_density(self, u: ArrayLike, v: ArrayLike) -> Floats:
        return self._apply(_log_densities, self.rotation, u, v)

    def density(self, u: ArrayLike, v: ArrayLike) -> Floats:
        return np.exp(self.log_density(u, v))

    def h_first(self, u: ArrayLike, v: ArrayLike) -> Floats:
        """P(U ≤ u | V = v)."""
        return self._apply(_conditionals, self.rotation, u, v)

    def h_second(self, u: ArrayLike, v: ArrayLike) -> Floats:
        """P(V ≤ v | U = u)."""
        return self._apply(_conditionals, registry.transposed(self.rotation), v, u)

    def h_first_inverse(self, p: ArrayLike, v: ArrayLike) -> Floats:
        """The u for which `h_first(u, v)` is p."""
        return self._apply(_inverses, self.rotation, p, v)

    def h_second_inverse(self, u: ArrayLike, p: ArrayLike) -> Floats:
        """The v for which `h_second(u, v)` is p."""
        return self._apply(_inverses, registry.transposed(self.rotation), p, u)

    def cdf(self, u: ArrayLike, v: ArrayLike) -> Floats:
        x, y = np.broadcast_arrays(np.clip(u, EDGE, 1 - EDGE), np.clip(v, EDGE, 1 - EDGE))
        upright = self.kind.cdf
        if upright is None:
            value = y * integrate.quad_vec(lambda s: self.h_first(x, s * y), 0, 1, epsrel=1e-7)[0]
        elif self.rotation == 90:
            value = y - upright(1 - x, y, *self.parameters)
        elif self.rotation == 180:
            value = x + y - 1 + upright(1 - x, 1 - y, *self.parameters)
        elif self.rotation == 270:
            value = x - upright(x, 1 - y, *self.parameters)
        else:
            value = upright(x, y, *self.parameters)
        return floats(np.clip(value, np.maximum(x + y - 1, 0), np.minimum(x, y)))

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        u, p = rng.random((2, count))
        return u, self.h_second_inverse(u, p)

    @property
    def tau(self) -> float:
        """Kendall's τ; where there is no closed form, 1 − 4·∬ ∂C/∂u·∂C/∂v du dv."""
        if self.kind.tau:
            return self.kind.tau(*self.parameters) * (-1 if self.rotation in (90, 270) else 1)
        nodes, weights = _legendre()
        u, v = nodes[:, None], nodes[None, :]
        return float(1 - 4 * weights @ (self.h_first(u, v) * self.h_second(u, v)) @ weights)

    @property
    def tail_dependence(self) -> tuple[float, float]:
        """(lower, upper): the limiting chance that one is extreme, given that the other is."""
        lower, upper = self.kind.tails(*self.parameters)
        return {0: (lower, upper), 180: (upper, lower)}.get(self.rotation, (0.0, 0.0))

    def _apply(self, loop: _Loop, rotation: int, u: ArrayLike, v: ArrayLike) -> Floats:
        both = np.empty((2, *np.broadcast(u, v).shape))
        both[0], both[1] = u, v
        if np.isnan(both).any():
            raise InputError("a copula takes probabilities, not NaN")
        a, b = float(self.parameters[0]), float(self.parameters[-1])
        values = loop(self.kind.code, rotation, both[0].ravel(), both[1].ravel(), a, b)
        return values.reshape(both.shape[1:])


@cache
def _legendre() -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(120)
    return (nodes + 1) / 2, weights / 2


def _solve_tau(kind: Family, tau: float) -> tuple[float, ...]:
    def miss(value: float) -> float:
        return PairCopula(kind.name, (value,) * len(kind.parameters)).tau - tau

    low, high = kind.parameters[0].low, kind.parameters[0].high
    value = low if miss(low) >= 0 else high if miss(high) <= 0 else optimize.brentq(miss, low, high)
    return (value,) * len(kind.parameters)


# Three loops rather than one with a switch: the daemon then compiles only what it uses.
@kernel
def _log_densities(code: int, rotation: int, u: Floats, v: Floats, a: float, b: float) -> Floats:
    return np.array([registry.log_density(code, rotation, u[i], v[i], a, b) for i in range(u.size)])


@kernel
def _conditionals(code: int, rotation: int, u: Floats, v: Floats, a: float, b: float) -> Floats:
    return np.array([registry.conditional(code, rotation, u[i], v[i], a, b) for i in range(u.size)])


@kernel
def _inverses(code: int, rotation: int, p: Floats, v: Floats, a: float, b: float) -> Floats:
    return np.array([registry.inverse(code, rotation, p[i], v[i], a, b) for i in range(p.size)])
