from dataclasses import replace

import numpy as np
import pytest

from tailwatch_engine import InputError
from tailwatch_engine.research.challengers.gpcc import fit_gpcc
from tests.support.brute_force import errors
from tests.support.waves import elliptical, waves

TIMES = np.arange(1_000.0)[:, None]


@pytest.mark.parametrize(
    ("family", "tolerance"), [("gaussian", 0.05), ("student", 0.15), ("sjc", 0.25)]
)
def test_the_posterior_is_that_of_brute_force(family, tolerance):
    found = errors(family, draws=20_000)
    assert found.learnt > 4 * tolerance
    assert max(found.mean, found.spread) < tolerance
    assert found.log_predictive < 0.03


@pytest.mark.parametrize(("family", "least"), [("gaussian", 0.85), ("student", 0.7), ("sjc", 0.6)])
def test_it_recovers_every_parameter_of_the_papers_waves(family, least):
    times, both = TIMES[:400], [waves(family, 400, seed) for seed in (0, 1)]
    u, v = np.hstack([(series.rows.u, series.rows.v) for series in both])
    found = fit_gpcc(family, u, v, np.vstack((times, times))).quantiles(times)
    assert len(both[0].truth) == (1 if family == "gaussian" else 2)
    for name, truth in both[0].truth.items():
        middle = found[name][1]
        assert np.corrcoef(middle, truth)[0, 1] > least
        assert np.median(middle) == pytest.approx(np.median(truth), rel=0.3)


def test_the_band_holds_the_truth_four_times_in_five():
    held = []
    for series in (waves("gaussian", len(TIMES), seed) for seed in range(8)):
        model = fit_gpcc("gaussian", series.rows.u, series.rows.v, TIMES)
        low, _, high = model.quantiles(TIMES)["rho"]
        held.append((low < series.truth["rho"]) & (series.truth["rho"] < high))
    assert np.mean(held) == pytest.approx(0.8, abs=0.1)


def test_it_finds_which_covariate_matters():
    rng = np.random.default_rng(0)
    inputs = rng.random((1_500, 2))
    rho = 0.4 + 0.4 * np.sin(5 * inputs[:, 1])
    model = fit_gpcc("gaussian", *elliptical(rng, rho)[:2], inputs)
    idle, driving = model.posteriors[0].prior.kernel.lengths
    assert idle > 2 * driving
    assert np.abs(model.quantiles(inputs)["rho"][1] - rho).mean() < 0.05


def test_a_constant_copula_gives_a_flat_path():
    u, v, _ = elliptical(np.random.default_rng(0), np.full(len(TIMES), 0.6))
    rho = fit_gpcc("gaussian", u, v, TIMES).quantiles(TIMES)["rho"][1]
    # Twice the standard error of one correlation from all the rows.
    assert np.abs(rho - 0.6).mean() < 2 * (1 - 0.6**2) / np.sqrt(len(rho))


def test_updating_row_by_row_comes_near_a_whole_new_fit():
    rows, now = waves("gaussian", len(TIMES)).rows, TIMES[-1:]
    model = fit_gpcc("gaussian", rows.u[:950], rows.v[:950], TIMES[:950], ahead=50)
    (prior,) = (posterior.prior for posterior in model.posteriors)
    stale = model.latent(now)
    model.update(rows.u[950:], rows.v[950:], TIMES[950:])
    # The same prior, where the inputs' span is 999 rows and not 949.
    kernel = replace(prior.kernel, lengths=(prior.kernel.lengths[0] * 949 / 999,))
    same = replace(prior, kernel=kernel, pseudo_inputs=prior.pseudo_inputs * 949 / 999)
    mean, variance = fit_gpcc("gaussian", rows.u, rows.v, TIMES, priors=[same]).latent(now)
    assert abs(model.latent(now)[0] - mean) < 0.2 * np.sqrt(variance) < abs(stale[0] - mean)
    assert model.latent(now)[1] == pytest.approx(variance, rel=0.2)


def test_a_covariate_that_never_varies_is_refused():
    rows = waves("gaussian", 100).rows
    with pytest.raises(InputError, match="vary"):
        fit_gpcc("gaussian", rows.u, rows.v, np.ones((100, 1)))
