import numpy as np
import pytest

from tailwatch_engine.research.serial import estimation
from tailwatch_engine.research.serial.chain import Chain
from tailwatch_engine.research.serial.fits import BurrFit, fit_on_burr, fit_on_ranks
from tailwatch_engine.research.serial.marginals import Burr, TwoSidedBurr
from tailwatch_engine.research.serial.series import Series
from tailwatch_engine.research.serial.study import study_series

SIDES = Burr(2.5, 0.4, 0.02), Burr(3.0, 0.6, 0.01)
SMOOTH, MOSTLY_ZERO = TwoSidedBurr(0.45, 0.55, *SIDES), TwoSidedBurr(0.2, 0.2, *SIDES)


def simulated(family, parameters, marginal=SMOOTH, count=3_000, seed=0):
    u = Chain.of(family, parameters).simulate(count, np.random.default_rng(seed))
    return Series("returns", "", marginal.quantile(u))


@pytest.mark.parametrize("marginal", [SMOOTH, MOSTLY_ZERO], ids=["smooth", "tied"])
@pytest.mark.parametrize(
    ("family", "parameters"),
    [("gaussian", [0.4, -0.2]), ("gumbel", [1.5]), ("joe", [1.6]), ("frank", [-3.0])],
)
def test_each_method_recovers_a_simulation(family, parameters, marginal):
    series, order = simulated(family, parameters, marginal), len(parameters)
    ifm, eml = fit_on_burr(series, BurrFit(series.values), family, order)
    assert eml.log_likelihood >= ifm.log_likelihood
    for fit in (ifm, eml, fit_on_ranks(series, family, order)):
        assert fit.converged
        for found, truth in zip(fit.parameters, parameters, strict=True):
            assert abs(found.value - truth) < 3.5 * found.error < 0.5 * abs(truth)
    truths = [2.5, 0.4, 0.02, 3.0, 0.6, 0.01, marginal.mass_below]
    assert len(eml.marginal_parameters) >= 6
    for found, truth in zip(eml.marginal_parameters, truths, strict=False):
        assert abs(found.value - truth) < 3.5 * found.error < truth


def test_the_error_on_ranks_includes_that_of_the_ranks():
    # The ranks leave an autoregression's √((1 − ρ²)/n). Known marginals would give 0.6 of that.
    series = simulated("gaussian", [0.7], count=20_000)
    (rho,) = fit_on_ranks(series, "gaussian").parameters
    assert rho.error == pytest.approx(np.sqrt((1 - 0.7**2) / 20_000), rel=0.12)


def test_the_errors_match_the_spread_over_many_samples():
    durations, estimates = TwoSidedBurr(0.0, 0.7, None, SIDES[1]), []
    for seed in range(40):
        series = simulated("frank", [4.0], durations, 500, seed)
        fits = *fit_on_burr(series, BurrFit(series.values), "frank"), fit_on_ranks(series, "frank")
        estimates.append([(fit.parameters[0].value, fit.parameters[0].error) for fit in fits])
    values, errors = np.transpose(estimates)
    assert errors.mean(axis=1) == pytest.approx(values.std(axis=1), rel=0.25)


def test_the_true_family_ranks_first_and_one_on_its_bound_has_no_error():
    study = study_series(simulated("frank", [-3.0]), 1, 2, "eml")
    assert [fits[0].chain.name for fits in study.fits.values()] == ["frank"] * 3
    gumbel = next(fit for fit in study.fits["cml"] if fit.chain.name == "gumbel")
    assert (gumbel.converged, gumbel.parameters[0].error) == (True, None)
    medians = [each.median for each in study.next_values if each.past_level]
    assert medians == sorted(medians, reverse=True)


def test_a_search_that_is_cut_short_is_not_ranked(monkeypatch):
    monkeypatch.setattr(estimation, "_MOST_ITERATIONS", 1)
    study = study_series(simulated("gumbel", [1.5], count=500), 1, 2, "ifm")
    assert (study.best, study.next_values) == (None, [])
    assert {(fit.converged, fit.parameters[0].error) for fit in study.fits["ifm"]} == {
        (False, None)
    }
    assert any("did not converge by IFM" in note for note in study.notes)


def test_a_few_ticks_have_ranks_but_no_burr_marginal():
    ticks = np.digitize(simulated("frank", [3.0]).values, [-0.005, 0.005]) - 1.0
    study = study_series(Series("returns", "", ticks), 1, 2, "cml")
    assert (study.tied_share, study.fits["eml"]) == (1, [])
    assert "no Burr marginal" in study.notes[0]
    frank = next(fit for fit in study.fits["cml"] if fit.chain.name == "frank")
    assert frank.parameters[0].value == pytest.approx(3, abs=0.4)
