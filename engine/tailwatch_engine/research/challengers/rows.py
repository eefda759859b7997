"""What every challenger takes and gives."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from tailwatch_engine.core.numeric import Flags, Floats, kernel
from tailwatch_engine.model.copulas.families import registry


@dataclass(frozen=True, eq=False)
class Rows:
    """A pair's observations, oldest first."""

    u: Floats  # each symbol's move, as a probability under its own forecast
    v: Floats
    products: Floats  # of the two standardised residuals
    volatility: Floats  # the first symbol's, as forecast before the row; NaN if unknown

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, which: slice | Flags) -> Self:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))


@dataclass(frozen=True, eq=False)
class CopulaPath:
    """Each row's predictive log-density, and what the model believed just before the row.

    A model leaves out what it does not have.
    """

    log_density: Floats
    rho: Floats | None = None
    rho_low: Floats | None = None  # with `rho_high`, an 80% credible band
    rho_high: Floats | None = None
    nu: Floats | None = None
    delta: Floats | None = None
    lower: Floats | None = None  # tail dependence
    upper: Floats | None = None
    high_regime: Floats | None = None  # the probability of the regime with the higher ρ

    def __getitem__(self, which: slice) -> Self:
        return type(self)(**{name: values[which] for name, values in self.series().items()})

    def series(self) -> dict[str, Floats]:
        return {name: values for name, values in vars(self).items() if values is not None}

    @classmethod
    def joined(cls, paths: list[Self]) -> Self:
        names = paths[0].series()
        return cls(**{name: np.concatenate([getattr(p, name) for p in paths]) for name in names})


def log_densities(family: str, u: ArrayLike, v: ArrayLike, *parameters: ArrayLike) -> Floats:
    """ln c of an unrotated family whose parameters are arrays too. Everything broadcasts."""
    table = np.empty((4, *np.broadcast(u, v, *parameters).shape))
    table[0], table[1], table[2], table[3] = u, v, parameters[0], parameters[-1]
    values = _log_densities(registry.FAMILIES[family].code, 0, table.reshape(4, -1))
    return values.reshape(table.shape[1:])


@kernel
def _log_densities(code: int, rotation: int, table: Floats) -> Floats:
    out = np.empty(table.shape[1])
    for i in range(out.size):
        u, v, a, b = table[0, i], table[1, i], table[2, i], table[3, i]
        out[i] = registry.log_density(code, rotation, u, v, a, b)
    return out
