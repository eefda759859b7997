"""Fitting a vine: `pyvinecopulib` chooses the trees, and each edge is then fitted in turn."""

import numpy as np

from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.model.copulas.families.registry import FAMILIES
from tailwatch_engine.model.copulas.recursion import DynamicPair, Recursion, fit_dynamic_pair
from tailwatch_engine.model.copulas.selection import rank_families
from tailwatch_engine.model.copulas.vine import VineFilter, VineStructure, pass_through

MOST_TREES = 4
MIN_ROWS = 60

_MOST_ROWS = 3_000


def fit_vine(u: Floats, given: frozenset[int] = frozenset()) -> VineFilter | None:
    """Fit on rows of probabilities (NaN if absent). The result stands before the first row.

    None if there is one column, too few rows have every column, or one column never moves.
    """
    u = u[-_MOST_ROWS:]
    complete = u[np.isfinite(u).all(axis=1)]
    if u.shape[1] < 2 or len(complete) < MIN_ROWS or not np.ptp(complete, axis=0).all():
        return None
    structure = _choose_structure(complete, given)
    held = dict(enumerate(u.T))
    edges = []
    for slots in structure.slots:
        edges.append(_fit_edge(held[slots[0]], held[slots[1]]))
        pass_through(edges[-1].copy(), slots, held)
    return VineFilter(structure, edges)


def _choose_structure(u: Floats, given: frozenset[int]) -> VineStructure:
    # Imported here: it brings matplotlib, which no other model needs.
    import pyvinecopulib as pv

    columns = u.shape[1]
    controls = pv.FitControlsVinecop(family_set=[pv.BicopFamily.gaussian], parametric_method="itau")
    if 0 < len(given) < columns:
        controls.conditioning_set = sorted(column + 1 for column in given)
    chosen = pv.Vinecop.from_data(np.asfortranarray(u), controls=controls).structure
    partners = {
        chosen.order[edge] - 1: [
            chosen.struct_array(tree, edge) - 1
            for tree in range(min(columns - 1 - edge, MOST_TREES))
        ]
        for edge in reversed(range(columns))
    }
    return VineStructure.of(partners, given)


def _fit_edge(u: Floats, v: Floats) -> DynamicPair:
    """The best family by AIC, which moves only if that too is worth its parameters."""
    present = np.isfinite(u + v)
    u, v = u[present], v[present]
    static = rank_families(u, v, FAMILIES)[0]
    count = len(static.copula.parameters)
    moving = fit_dynamic_pair(static.copula, "score", u, v)
    if moving.copy().update(u, v).log_density.sum() - static.log_likelihood > 2 * count:
        return moving
    return DynamicPair(static.copula, [Recursion(0.0, 0.0, 1.0)] * count, "score")
