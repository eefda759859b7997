"""Genest and Rivest's (1993) λ(u) = u − P(C(U, V) ≤ u), of each value and the next.

It is u·ln u under independence, and φ(u)/φ′(u) for an Archimedean copula with the generator φ.
Ties are broken at random, in the sample and in a model's draws alike, so the two stay comparable.
"""

import numpy as np
from scipy import special
from scipy.stats import qmc

from tailwatch_engine.core.numeric import Floats, Ints, floats, kernel
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.research.serial.marginals import Marginal

GRID = np.arange(1, 20) / 20

_MOST_BLOCKS, _LEAST_BLOCK = 20, 25


def sample_lambda(before: Floats, after: Floats) -> Floats:
    """At each point of `GRID`, from the share of the other pairs that lie below each."""
    count, rng = len(before), np.random.default_rng(0)
    first, second = (np.lexsort((rng.random(count), x)) for x in (before, after))
    shares = np.sort(_smaller_before(second.argsort()[first])) / (count - 1)
    return floats(GRID - shares.searchsorted(GRID, side="right") / count)


def lambda_band(before: Floats, after: Floats) -> Floats:
    """Half of a 95% band, from the spread among blocks, which allows for serial dependence."""
    count = min(len(before) // _LEAST_BLOCK, _MOST_BLOCKS)
    blocks = list(map(sample_lambda, np.array_split(before, count), np.array_split(after, count)))
    return floats(special.stdtrit(count - 1, 0.975) * np.std(blocks, axis=0, ddof=1) / count**0.5)


def model_lambda(pair: PairCopula, marginal: Marginal) -> Floats:
    u, p = qmc.Sobol(2, rng=0).random_base2(16).T
    return sample_lambda(marginal.quantile(u), marginal.quantile(pair.h_second_inverse(u, p)))


@kernel
def _smaller_before(ranks: Ints) -> Ints:
    """For each rank, how many smaller ones come before it, by Fenwick's tree."""
    tree, out = np.zeros(ranks.size + 1, np.int64), np.zeros(ranks.size, np.int64)
    for t in range(ranks.size):
        node = ranks[t]
        while node > 0:
            out[t] += tree[node]
            node -= node & -node
        node = ranks[t] + 1
        while node <= ranks.size:
            tree[node] += 1
            node += node & -node
    return out
