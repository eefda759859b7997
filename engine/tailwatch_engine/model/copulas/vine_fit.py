"""Fitting a vine: `pyvinecopulib` chooses the trees, and each edge is then fitted in turn."""

from collections.abc import Callable, Collection, Sequence
from itertools import combinations

import numpy as np
from scipy import special, stats
from scipy.sparse import csgraph

from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.model.copulas.pair_dependence import (
    PairDependence,
    fit_classic_pair,
    fit_classic_pairs,
)
from tailwatch_engine.model.copulas.recursion import (
    DynamicPair,
    PairRows,
    Recursion,
    fit_dynamic_pair,
)
from tailwatch_engine.model.copulas.selection import rank_families
from tailwatch_engine.model.copulas.vine import Edge, SlotSeries, VineFilter, VineStructure

MOST_TREES = 4
MIN_ROWS = 60

_MOST_ROWS = 3_000


def fit_vine(u: Floats, given: frozenset[int] = frozenset()) -> VineFilter | None:
    """Fit on rows of probabilities (NaN if absent). The result stands before the first row.

    None if there is one column, too few rows have every column, or one column never moves.
    """
    u = u[-_MOST_ROWS:]
    if (complete := _complete_rows(u)) is None:
        return None
    structure = _choose_structure(complete, given)
    return _fit_edges(structure, u, special.ndtri(u), lambda _, rows: _fit_by_score(*rows[:2]))


def fit_classic_vine(
    scores: Floats, residuals: Floats, watched: Sequence[tuple[int, int]]
) -> tuple[VineFilter | None, list[PairDependence]]:
    """A vine of Guégan and Zhang's pairs, as `fit_vine`, and the pairs of its first tree.

    That tree holds as many `watched` pairs as a tree can, and of those the most dependent.
    """
    u = special.ndtr(scores[-_MOST_ROWS:])
    if (complete := _complete_rows(u)) is None:
        return None, []
    structure = _choose_structure(complete, frozenset(), _first_tree(u, watched))
    ends = [(edge.own, edge.partner) for edge in structure.edges if not edge.known]
    pairs = fit_classic_pairs(ends, scores, residuals)
    first = {frozenset(pair.columns): pair for pair in pairs}

    def fit_edge(edge: Edge, rows: PairRows) -> DynamicPair:
        return (fit_classic_pair(rows) if edge.known else first[edge.ends]).chosen.copy()

    return _fit_edges(structure, u, residuals[-_MOST_ROWS:], fit_edge), pairs


def _complete_rows(u: Floats) -> Floats | None:
    complete = u[np.isfinite(u).all(axis=1)]
    enough = u.shape[1] > 1 and len(complete) >= MIN_ROWS and np.ptp(complete, axis=0).all()
    return complete if enough else None


def _first_tree(u: Floats, watched: Collection[tuple[int, int]]) -> dict[int, int]:
    """The partner of each column but the first, in an order that has the partner earlier."""
    costs = np.zeros((u.shape[1], u.shape[1]))
    for a, b in combinations(range(len(costs)), 2):
        tau = stats.kendalltau(u[:, a], u[:, b], nan_policy="omit").statistic
        # SciPy reads a cost of 0 as no edge. A watched pair costs less than any other.
        costs[a, b] = (2 if (a, b) in watched or (b, a) in watched else 4) - abs(tau)
    tree = csgraph.minimum_spanning_tree(costs)
    order, partners = csgraph.breadth_first_order(tree, 0, directed=False)
    return {column: int(partners[column]) for column in order[1:].tolist()}


def _choose_structure(
    u: Floats, given: frozenset[int], first_tree: dict[int, int] | None = None
) -> VineStructure:
    """Each tree that is not stated joins the pairs with the greatest |τ|."""
    # Imported here: it brings matplotlib, which `default` does not need.
    import pyvinecopulib as pv

    columns = u.shape[1]
    controls = pv.FitControlsVinecop(family_set=[pv.BicopFamily.gaussian], parametric_method="itau")
    if 0 < len(given) < columns:
        controls.conditioning_set = sorted(column + 1 for column in given)
    vine = pv.Vinecop(columns)
    if first_tree:  # it counts from 1, and lists the columns from the last that is drawn
        order, partners = (np.array([*reversed(first_tree.items())]).T + 1).tolist()
        stated = pv.RVineStructure.from_struct_array([*order, partners[-1]], [partners])
        vine, controls.trunc_lvl = pv.Vinecop.from_structure(structure=stated), MOST_TREES
    vine.select(np.asfortranarray(u), controls=controls)
    chosen = vine.structure
    chains = {
        chosen.order[edge] - 1: [
            chosen.struct_array(tree, edge) - 1
            for tree in range(min(columns - 1 - edge, MOST_TREES))
        ]
        for edge in reversed(range(columns))
    }
    return VineStructure.of(chains, given)


def _fit_edges(
    structure: VineStructure,
    u: Floats,
    residuals: Floats,
    fit_edge: Callable[[Edge, PairRows], DynamicPair],
) -> VineFilter:
    series, edges = SlotSeries(u, residuals), []
    for edge, slots in zip(structure.edges, structure.slots, strict=True):
        own, partner, products = series.inputs(slots)
        present = np.isfinite(own + partner)
        edges.append(fit_edge(edge, (own[present], partner[present], products[present])))
        series.pass_through(edges[-1].copy(), slots)
    return VineFilter(structure, edges)


def _fit_by_score(u: Floats, v: Floats) -> DynamicPair:
    """The best family by AIC, which moves only if that too is worth its parameters."""
    static = rank_families(u, v)[0]
    count = len(static.copula.parameters)
    moving = fit_dynamic_pair(static.copula, "score", u, v)
    if moving.copy().update(u, v).log_density.sum() - static.log_likelihood > 2 * count:
        return moving
    return DynamicPair(static.copula, [Recursion(0.0, 0.0, 1.0)] * count, "score")
