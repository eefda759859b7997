"""R-vine copulas: a cascade of pair copulas (Dissmann, Brechmann, Czado and Kurowicka 2013).

Symbols are drawn one after another. Each has a chain of edges to earlier symbols, one a tree. An
edge reads two conditional probabilities from numbered slots, and writes two more. The first slots
hold the symbols' own probabilities, by column.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Floats, Ints, floats, kernel
from tailwatch_engine.core.state import Filter
from tailwatch_engine.model.copulas.families import registry
from tailwatch_engine.model.copulas.families.base import EDGE
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.model.copulas.pair_table import WORTHWHILE, tabulated
from tailwatch_engine.model.copulas.recursion import DynamicPair, PairRows

FREE, EXACTLY, AT_MOST, AT_LEAST = range(4)
UNUSED = -1
# The furthest shock that a vine can be given, as a normal score: a chance of 1e-10. Probabilities
# stop at `EDGE`, so past this the other symbols would cease to follow the shock.
REACH = 6.36


@dataclass(frozen=True)
class Edge:
    """It joins two columns, given the `known` ones. In the first tree none is known."""

    own: int
    partner: int
    known: frozenset[int]

    @property
    def ends(self) -> frozenset[int]:
        return frozenset((self.own, self.partner))


@dataclass(frozen=True, eq=False)
class VineStructure:
    order: Ints  # the columns, in the order drawn
    chains: Ints  # the edges of order[j] are chains[j] to chains[j + 1]
    slots: Ints  # for each edge: own input, partner's input, own output, partner's output
    given: frozenset[int]  # the columns that it was built to be conditioned on; they come first

    @classmethod
    def of(cls, partners: dict[int, list[int]], given: frozenset[int] = frozenset()) -> Self:
        """From each column's partners, tree by tree, with the columns in the order drawn."""
        numbers = {(column, frozenset[int]()): column for column in partners}
        edges = []
        for column, chain in partners.items():
            for tree, partner in enumerate(chain):
                known = frozenset(chain[:tree])
                inputs = numbers[column, known], numbers[partner, known]
                outputs = (column, known | {partner}), (partner, known | {column})
                edges.append([*inputs, *(numbers.setdefault(key, len(numbers)) for key in outputs)])
        slots = np.array(edges, dtype=np.int64).reshape(-1, 4)
        slots[~np.isin(slots[:, 3], slots[:, :2]), 3] = UNUSED
        chains = np.cumsum([0, *map(len, partners.values())])
        return cls(np.array(list(partners)), chains, slots, given)

    @cached_property
    def edges(self) -> list[Edge]:
        """What each edge joins, read back from the slots."""
        columns, found = {column: column for column in range(len(self.order))}, []
        for own, first, end in zip(self.order.tolist(), self.chains, self.chains[1:], strict=False):
            known = frozenset[int]()
            for _, partner_input, own_output, partner_output in self.slots[first:end].tolist():
                partner = columns[partner_input]
                columns |= {own_output: own, partner_output: partner}
                found.append(Edge(own, partner, known))
                known |= {partner}
        return found

    @cached_property
    def first_tree(self) -> set[frozenset[int]]:
        return {edge.ends for edge in self.edges if not edge.known}


@lru_cache(64)
def _starting_with(structure: VineStructure, given: frozenset[int]) -> VineStructure | None:
    """The same edges, in an order that draws these columns first. One column always has one.

    A column can be drawn last if it has one edge a tree, and no edge is conditioned on it. Such
    columns are taken off in turn, until only the given ones are left.
    """
    edges, left, chains = structure.edges, structure.order.tolist(), dict[int, list[int]]()
    while left:
        for column in reversed([c for c in left if c not in given] or left):
            own = sorted((e for e in edges if column in e.ends), key=lambda e: len(e.known))
            is_chain = [len(edge.known) for edge in own] == list(range(len(own)))
            if is_chain and not any(column in edge.known for edge in edges):
                break
        else:
            return None
        chains[column] = [e.partner if e.own == column else e.own for e in own]
        edges = [edge for edge in edges if edge not in own]
        left.remove(column)
    return VineStructure.of(dict(reversed(chains.items())), given)


@dataclass(frozen=True, eq=False)
class Vine:
    """A vine at one moment. Arrays of probabilities have a column for each symbol."""

    structure: VineStructure
    pairs: tuple[PairCopula, ...]

    @property
    def first_tree(self) -> dict[tuple[int, int], PairCopula]:
        edges = zip(self.structure.edges, self.pairs, strict=True)
        return {(edge.own, edge.partner): pair for edge, pair in edges if not edge.known}

    def given(self, columns: frozenset[int]) -> "Vine":
        """The same copula with these columns drawn first, or itself if its trees forbid that."""
        if columns == self.structure.given or not (
            other := _starting_with(self.structure, columns)
        ):
            return self
        pairs = dict(zip(self.structure.edges, self.pairs, strict=True))
        pairs |= {Edge(e.partner, e.own, e.known): pair.transposed for e, pair in pairs.items()}
        return Vine(other, tuple(pairs[edge] for edge in other.edges))

    def sample(
        self, uniforms: Floats, relations: Ints | None = None, limits: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Turn independent uniforms into draws, and give each draw's weight.

        A column may be held EXACTLY at, AT_MOST or AT_LEAST its limit. A weight is then the
        product of the held columns' conditional densities and the bounded ones' probabilities.
        """
        if relations is None and len(uniforms) >= WORTHWHILE:
            return self._sample_many(uniforms), np.ones(len(uniforms))
        columns = uniforms.shape[1]
        draws, _, log_weights = self._run(
            uniforms,
            np.zeros(columns, np.int64) if relations is None else relations,
            np.zeros(uniforms.shape) + (0.0 if limits is None else limits),
        )
        return draws, np.exp(log_weights)

    def evaluate(self, u: Floats) -> tuple[Floats, Floats]:
        """Each row's Rosenblatt transform, and its log-density."""
        return self._run(u, np.full(u.shape[1], EXACTLY), u)[1:]

    def _sample_many(self, uniforms: Floats) -> Floats:
        """The cascade an edge at a time, on scores. A slot is dropped once nothing reads it."""
        s, held, draws = self.structure, dict[int, Floats](), np.empty(uniforms.shape[::-1])
        for column, first, end in zip(s.order, s.chains, s.chains[1:], strict=False):
            score = floats(special.ndtri(uniforms[:, column].clip(EDGE, 1 - EDGE)))
            for edge in reversed(range(first, end)):
                _, partner, own_output, _ = s.slots[edge]
                held[own_output] = score
                score = tabulated(self.pairs[edge].h_first_inverse, score, held[partner])
            held[column], draws[column] = score, special.ndtr(score)
            for pair, (own, partner, _, output) in zip(
                self.pairs[first:end], s.slots[first:end], strict=True
            ):
                if output != UNUSED:
                    held[output] = tabulated(pair.h_second, held[own], held[partner])
            held = {slot: held[slot] for slot in s.slots[end:, 1] if slot in held}
        return draws.T

    def _run(
        self, uniforms: Floats, relations: Ints, limits: Floats
    ) -> tuple[Floats, Floats, Floats]:
        s = self.structure
        kinds = np.array([(p.kind.code, p.rotation) for p in self.pairs])
        values = floats([(p.parameters[0], p.parameters[-1]) for p in self.pairs])
        return _cascade(
            s.order, s.chains, s.slots, kinds, values, floats(uniforms), relations, floats(limits)
        )


@kernel
def _cascade(
    order: Ints,
    chains: Ints,
    slots: Ints,
    kinds: Ints,
    values: Floats,
    uniforms: Floats,
    relations: Ints,
    limits: Floats,
) -> tuple[Floats, Floats, Floats]:
    rows, n = uniforms.shape
    draws, innovations, log_weights = np.empty((rows, n)), np.empty((rows, n)), np.zeros(rows)
    held = np.empty(n + 2 * len(slots))
    for row in range(rows):
        for j in range(n):
            column = order[j]
            relation, p = relations[column], uniforms[row, column]
            if relation != FREE:
                edge = held[column] = limits[row, column]
                for e in range(chains[j], chains[j + 1]):
                    code, turn, a, b = kinds[e, 0], kinds[e, 1], values[e, 0], values[e, 1]
                    partner = held[slots[e, 1]]
                    if relation == EXACTLY:
                        log_weights[row] += registry.log_density(code, turn, edge, partner, a, b)
                    edge = held[slots[e, 2]] = registry.conditional(code, turn, edge, partner, a, b)
                if relation == EXACTLY:
                    p = edge
                else:
                    chance = edge if relation == AT_MOST else 1 - edge
                    p = p * chance if relation == AT_MOST else 1 - p * chance
                    log_weights[row] += math.log(chance)
            innovations[row, column] = p
            if relation != EXACTLY:
                for e in range(chains[j + 1] - 1, chains[j] - 1, -1):
                    held[slots[e, 2]] = p
                    code, turn, a, b = kinds[e, 0], kinds[e, 1], values[e, 0], values[e, 1]
                    p = registry.inverse(code, turn, p, held[slots[e, 1]], a, b)
                held[column] = p
            for e in range(chains[j], chains[j + 1]):
                if slots[e, 3] != UNUSED:
                    own, partner = held[slots[e, 0]], held[slots[e, 1]]
                    turn, a, b = registry.transposed(kinds[e, 1]), values[e, 0], values[e, 1]
                    held[slots[e, 3]] = registry.conditional(kinds[e, 0], turn, partner, own, a, b)
            draws[row, column] = held[column]
    return draws, innovations, log_weights


class VineFilter(Filter):
    """A vine whose every pair follows its own recursion."""

    STATE = ("edges",)

    def __init__(self, structure: VineStructure, edges: Sequence[DynamicPair]) -> None:
        self.structure, self.edges = structure, list(edges)

    @property
    def vine(self) -> Vine:
        return Vine(self.structure, tuple(edge.copula for edge in self.edges))

    def update(self, u: Floats, residuals: Floats) -> None:
        series = SlotSeries(u, residuals)
        for edge, slots in zip(self.edges, self.structure.slots, strict=True):
            series.pass_through(edge, slots)


class SlotSeries:
    """Rows of probabilities and standardised residuals, on their way through a vine's edges."""

    def __init__(self, u: Floats, residuals: Floats) -> None:
        self._held, self._residuals = dict(enumerate(u.T)), residuals.T

    def inputs(self, slots: Ints) -> PairRows:
        """Beyond the first tree, the normal scores stand in for the residuals."""
        own, partner = floats(self._held[slots[0]]), floats(self._held[slots[1]])
        if slots[0] < len(self._residuals):
            return own, partner, self._residuals[slots[0]] * self._residuals[slots[1]]
        return own, partner, special.ndtri(own) * special.ndtri(partner)

    def pass_through(self, edge: DynamicPair, slots: Ints) -> None:
        """Step an edge on its two input series, and store its two output series."""
        own, partner, products = self.inputs(slots)
        code, turn = registry.FAMILIES[edge.family].code, edge.rotation
        path = edge.update(own, partner, products).parameters
        self._held[slots[2]] = _conditionals(code, turn, own, partner, path)
        self._held[slots[3]] = _conditionals(code, registry.transposed(turn), partner, own, path)


@kernel
def _conditionals(code: int, rotation: int, u: Floats, v: Floats, path: Floats) -> Floats:
    out = np.full(u.size, np.nan)
    for t in range(u.size):
        if not math.isnan(u[t] + v[t]):
            out[t] = registry.conditional(code, rotation, u[t], v[t], path[t, 0], path[t, -1])
    return out
