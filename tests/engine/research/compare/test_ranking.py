import numpy as np
import pytest
from scipy import stats

from tailwatch_engine import InputError
from tailwatch_engine.research.challengers.trials import Attempt, Trial
from tailwatch_engine.research.compare.marginals import MarginalJob, Transformed, transform
from tailwatch_engine.research.compare.ranking import ModelComparison, Protocol
from tests.support.markets import garch_returns, market_of
from tests.support.waves import elliptical


def uniforms(count):
    rho = np.where(np.arange(count) // 100 % 2, 0.9, 0.0)
    return np.column_stack(elliptical(np.random.default_rng(0), rho, 6.0)[:2])


def standings(comparison):
    return {standing.model: standing for standing in comparison.standings}


def test_the_true_kind_of_model_wins_and_the_paired_test_says_so():
    comparison = ModelComparison.of(
        market_of(uniforms(1_501)), ["hmm"], scored=700, stride=400
    ).run()
    best, *_, worst = comparison.standings
    assert (best.model, best.rank, worst.model, worst.rank) == ("hmm", 1, "const-t", 3)
    assert best.gain == pytest.approx(best.log_density - worst.log_density)
    assert worst.p_against_best < 0.001
    assert (len(comparison.times), len(best.path.rho), best.fits) == (700, 700, 2)


@pytest.mark.parametrize("paper", [False, True])
def test_later_prices_change_no_earlier_score(paper):
    first = uniforms(2_200)
    second = np.vstack((first[:-25], first[:25] ** 3))
    a, b = (
        standings(
            ModelComparison.of(
                market_of(u), [], scored=60, stride=50, window=100, paper=paper
            ).run()
        )["default"].path.log_density
        for u in (first, second)
    )
    assert np.flatnonzero(a != b).tolist() == list(range(35, 60))


def test_the_papers_marginals_undo_an_asymmetric_ar_garch():
    innovations = garch_returns(np.random.default_rng(0), 5_000, alpha=0.03, gamma=0.1)
    returns, variance, z = innovations.copy(), 2e-6 / 0.02, []
    for t, shock in enumerate(innovations):
        returns[t] += 0.3 * returns[t - 1] * (t > 0)
        z.append(shock / np.sqrt(variance))
        variance = 2e-6 + (0.03 + 0.1 * (shock < 0)) * shock**2 + 0.9 * variance
    found = transform(MarginalJob(returns, 4_000, 1_000, paper=True))
    assert np.abs(found.uniforms - stats.t.cdf(z[-1_000:], 6, scale=(4 / 6) ** 0.5)).max() < 0.05


def test_a_model_with_one_failed_fit_is_not_ranked():
    def failing_once(function, jobs):
        for job in jobs:
            fails = isinstance(job, Trial) and job.model == "hmm" and len(job.rows) < 350
            yield Attempt(None, "did not converge") if fails else function(job)

    model_comparison = ModelComparison.of(market_of(uniforms(401)), ["hmm"], scored=100, stride=60)
    *others, hmm = model_comparison.run(failing_once).standings
    assert [standing.rank for standing in others] == [1, 2]
    assert (hmm.model, hmm.fits, hmm.failures) == ("hmm", 2, ("did not converge",))
    assert {hmm.rank, hmm.log_density, hmm.gain, hmm.p_against_best, hmm.path} == {None}


def test_rows_whose_marginal_failed_are_given_to_no_model():
    def failing_once(function, jobs):
        for index, job in enumerate(jobs):
            fails = isinstance(job, MarginalJob) and index == 4
            yield Transformed(*np.full((3, 40), np.nan), "no") if fails else function(job)

    model_comparison = ModelComparison.of(market_of(uniforms(401)), [], scored=100, stride=40)
    comparison = model_comparison.run(failing_once)
    assert comparison.marginal_failures == ("ETHUSDT: no",)
    assert comparison.times.tolist() == [
        *model_comparison.times[-100:-60],
        *model_comparison.times[-20:],
    ]
    assert {len(standing.path.log_density) for standing in comparison.standings} == {60}


def test_the_protocol_suits_the_data_or_says_why_it_cannot():
    assert Protocol.for_rows(2_500) == Protocol(1_000, 50, 1_000, 2_016, paper=False)
    assert Protocol.for_rows(120) == Protocol(40, 40, 80, 2_016, paper=False)
    assert Protocol.for_rows(6_010, paper=True) == Protocol(2_994, 50, 1_000, 2_016, paper=True)
    with pytest.raises(InputError, match="2,500 returns, and needs 3,016"):
        Protocol.for_rows(2_500, paper=True)
    with pytest.raises(InputError, match="at least 1"):
        Protocol.for_rows(2_500, stride=0)
