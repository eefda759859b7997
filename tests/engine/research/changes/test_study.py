import numpy as np
import pytest

from tailwatch_engine import Bars, InputError, PairCopula
from tailwatch_engine.model.copulas.selection import fit_pair
from tailwatch_engine.research.changes.kernel_tests import fit_test, statistic
from tailwatch_engine.research.changes.segmentation import Segmenter, gombay_horvath
from tailwatch_engine.research.changes.study import analyse_changes
from tailwatch_engine.research.sample import FilteredSample
from tests.support.alarms import T_PAIR
from tests.support.markets import bars_of, market_of

GAUSSIAN, CLAYTON, GUMBEL = (
    PairCopula.from_tau(name, T_PAIR.tau) for name in ("gaussian", "clayton", "gumbel")
)


def draw(*stretches, seed=1):
    rng = np.random.default_rng(seed)
    return np.hstack([copula.sample(count, rng) for copula, count in stretches])


@pytest.mark.parametrize(
    ("root", "rows", "p_value"),
    [(3.134, 1217, 0.0724), (2.253, 152, 0.344), (2.938, 76, 0.0628), (3.398, 76, 0.0169)],
)
def test_gombay_horvath_has_its_reference_values(root, rows, p_value):
    assert gombay_horvath(root, rows) == pytest.approx(p_value, rel=0.003)


def test_gombay_horvath_is_a_falling_probability():
    values = [gombay_horvath(root, 2_000) for root in np.linspace(0, 6, 100)]
    assert values == sorted(values, reverse=True)
    assert values[0] == 1


@pytest.mark.parametrize("copula", [T_PAIR, GAUSSIAN, CLAYTON], ids=lambda copula: copula.name)
def test_a_constant_copula_seldom_yields_a_cut(copula):
    assert sum(bool(Segmenter(*draw((copula, 800), seed=seed)).cuts()) for seed in range(40)) <= 4


@pytest.mark.parametrize(
    ("stretches", "kinds"),
    [
        ([GAUSSIAN, CLAYTON], ["family"]),
        ([T_PAIR, GUMBEL], ["family"]),
        ([T_PAIR, PairCopula("student", (0.5, 5.0))], ["parameter"]),
        ([CLAYTON, GAUSSIAN, PairCopula("gaussian", (-0.3,))], ["family", "parameter"]),
    ],
)
def test_planted_changes_are_found_dated_and_told_apart(stretches, kinds):
    samples = (draw(*((copula, 1_500) for copula in stretches), seed=seed) for seed in range(10))
    found = [Segmenter(*sample).cuts() for sample in samples]
    # Zₙ adds a cut of its own one time in twenty.
    # t and Gumbel differ by about 0.03 a row in log-density, so their date is the least sure.
    right = [[cut.row for cut in cuts] for cuts in found if [cut.kind for cut in cuts] == kinds]
    assert len(right) >= 8
    assert (np.median(abs(np.array(right) - [1_500, 3_000][: len(kinds)]), axis=0) < 100).all()


def test_z_n_equals_the_likelihood_ratio_of_direct_fits():
    u, v = draw((GUMBEL, 400), (PairCopula("gumbel", (1.6,)), 400))
    (cut,) = Segmenter(u, v).cuts()
    left, right, whole = (
        fit_pair(u[s], v[s], "gumbel").log_likelihood
        for s in (slice(cut.row), slice(cut.row, None), slice(None))
    )
    assert cut.statistic == pytest.approx(np.sqrt(2 * (left + right - whole)), rel=0.01)


def test_the_kernel_statistic_is_near_its_81_degrees_of_freedom_under_independence():
    values = [
        statistic(
            *draw((PairCopula("gaussian", (0.0,)), 4_000), seed=s), PairCopula("gaussian", (0.0,))
        )
        for s in range(30)
    ]
    assert 55 < np.mean(values) < 90


def test_t_and_r_have_their_size_and_tell_a_wrong_parameter_from_a_wrong_family():
    def p_values(truth, claimed, seed=1):
        u, v = draw((truth, 1_000), seed=seed)
        return [
            fit_test(u, v, claimed, whole_family=whole, resamples=39).p_value
            for whole in (False, True)
        ]

    assert (
        np.array([p_values(GAUSSIAN, GAUSSIAN, seed) for seed in range(1, 41)]) <= 0.05
    ).mean() <= 0.12
    assert max(p_values(CLAYTON, GAUSSIAN)) <= 0.05
    one, family = p_values(PairCopula("gaussian", (0.4,)), GAUSSIAN)
    assert one <= 0.05 < family


def test_the_whole_procedure_follows_a_change_into_the_risk():
    sample = FilteredSample.of(
        market_of(draw((PairCopula("gaussian", (0.0,)), 500), (CLAYTON, 500)).T)
    )
    analysis = analyse_changes(sample)
    assert analysis.segments[-1].static.copula.name == "clayton"
    assert analysis.segments[-1].first == pytest.approx(500, abs=20)
    assert all(
        s.dynamic_log_likelihood >= s.static.log_likelihood - 1e-6 for s in analysis.segments
    )
    ratio = analysis.risk.dynamic[:, 1, 0] / analysis.risk.static[:, 1, 0]
    assert ratio[:450].mean() < 0.95 < 1.05 < ratio[550:].mean()


def test_a_gap_or_a_frozen_feed_is_no_change():
    market = market_of(draw((GAUSSIAN, 1_500)).T)
    for symbol, bars in market.items():
        bars.values[300:500] = bars.values[299]
        bars.values[500:, :4] *= bars.close[299] / bars.close[500]
        kept = np.r_[:800, 1_100:1_500]
        market[symbol] = Bars(3600, bars.starts[kept], bars.values[kept])
    assert Segmenter(*FilteredSample.of(market).uniforms.T).cuts() == []


@pytest.mark.parametrize(
    ("returns", "fault"), [(np.zeros(500), "is constant"), (np.arange(50) / 1e4, "too short")]
)
def test_a_short_or_constant_series_is_refused(returns, fault):
    with pytest.raises(InputError, match=fault):
        FilteredSample.of({"A": bars_of(returns), "B": bars_of(returns)})
