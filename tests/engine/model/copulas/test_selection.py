import numpy as np
import pytest

from tailwatch_engine import InputError, PairCopula
from tailwatch_engine.model.copulas.selection import fit_pair, rank_families

TRUTHS = [
    PairCopula("student", (0.7, 4.0)),
    PairCopula("clayton", (2.0,)),
    PairCopula("clayton", (2.0,), 90),
    PairCopula("gumbel", (2.5,), 180),
    PairCopula("frank", (-6.0,)),
    PairCopula("joe", (3.0,), 270),
    PairCopula("gaussian", (0.6,)),
    PairCopula("sjc", (0.7, 0.4)),
]


@pytest.mark.parametrize("truth", TRUTHS, ids=lambda copula: copula.name)
def test_the_true_family_wins_and_its_parameters_are_recovered(truth):
    best = rank_families(*truth.sample(10_000, np.random.default_rng(1)), criterion="bic")[0]
    assert best.converged
    assert best.copula.name == truth.name
    assert best.copula.parameters == pytest.approx(truth.parameters, rel=0.15)


@pytest.mark.parametrize("truth", TRUTHS[:-1], ids=lambda copula: copula.name)
def test_inverting_tau_recovers_them_too_with_no_more_likelihood(truth):
    sample = (*truth.sample(10_000, np.random.default_rng(1)), truth.family, truth.rotation)
    by_tau = fit_pair(*sample, method="tau")
    assert by_tau.copula.parameters == pytest.approx(truth.parameters, rel=0.15)
    assert by_tau.log_likelihood <= fit_pair(*sample).log_likelihood + 1e-3


@pytest.mark.parametrize(
    ("u", "fault"), [(np.full(99, 0.5), "constant"), (np.array([0.1, 0.9]), "too few")]
)
def test_hopeless_samples_are_refused(u, fault):
    with pytest.raises(InputError, match=fault):
        rank_families(u, u)
