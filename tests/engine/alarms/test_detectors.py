import numpy as np
import pytest
from scipy import stats

from tailwatch_engine import PairCopula
from tailwatch_engine.alarms.breaches import BreachDetector
from tailwatch_engine.alarms.detector_set import DetectorSet
from tailwatch_engine.alarms.family import FamilyDetector
from tailwatch_engine.alarms.kinds import POLICIES, Budget
from tailwatch_engine.alarms.misfit import MisfitDetector, _count
from tailwatch_engine.alarms.sequential import ShiryaevRoberts
from tailwatch_engine.alarms.shift import ShiftDetector
from tailwatch_engine.core.student import t_to_scores
from tailwatch_engine.core.times import YEAR
from tailwatch_engine.model.copulas.elliptical import StudentCopula
from tailwatch_engine.risk.measures import Measure
from tests.support.alarms import (
    PAIR,
    PAIR_COPULA,
    PAIR_DISTRIBUTION,
    T_PAIR,
    alarms_of,
    pair_scores,
)
from tests.support.markets import CORRELATION, elliptical_distribution, t_draws

NORMAL = Measure(0.99, stats.norm.ppf(0.99), stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01, {})


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def shift(rng, threshold=10_000):
    return ShiftDetector(3600, PAIR, threshold, PAIR_COPULA, pair_scores(rng, (T_PAIR, 1_000)))


def family(rng, threshold=30_000, usual=T_PAIR):
    return FamilyDetector(3600, PAIR, threshold, PAIR_COPULA, pair_scores(rng, (usual, 1_000)))


def misfit(rng, threshold=30_000):
    return MisfitDetector(3600, PAIR_DISTRIBUTION.symbols, threshold)


def breach_alarms(losses, threshold=30_000):
    detector = BreachDetector(3600, ["book"], [0.99], threshold)
    return alarms_of(
        detector, np.zeros((len(losses), 2)), losses=[{"book": (x, (NORMAL,))} for x in losses]
    )


def test_the_procedure_keeps_its_bound_and_is_not_far_inside_it(rng):
    test, means = ShiryaevRoberts(400, [0.01, 0.01], 200), np.array([-1.0, 1.0])
    count = sum(
        len(test.update(t, means * rng.standard_normal((400, 1)) - 0.5)) for t in range(2_000)
    )
    assert 200 < 400 * 2_000 / count < 600


@pytest.mark.parametrize(("make", "tests"), [(shift, 1), (family, 1), (misfit, 3)])
def test_each_detector_keeps_its_bound_when_nothing_changes(rng, make, tests):
    count = 0
    for _ in range(40):  # afresh after each alarm, which changes what a detector expects
        alarm = next(alarms_of(make(rng, 100), pair_scores(rng, (T_PAIR, 3_000))))
        count += alarm.time
    assert count / 40 > 100 / tests


def test_the_breach_detector_keeps_its_bound(rng):
    assert 0 < len(list(breach_alarms(rng.standard_normal(30_000), 300))) < 30_000 / 300


@pytest.mark.parametrize("symbols", [2, 3])
def test_the_thresholds_add_up_to_the_budget_however_much_is_watched(symbols):
    distribution = elliptical_distribution(
        [0.01] * symbols, correlation=CORRELATION[:symbols, :symbols]
    )
    pairs = [(a, b) for a in distribution.symbols for b in distribution.symbols if a < b]
    detectors = DetectorSet(
        Budget(3.0, 300),
        distribution,
        np.zeros((0, symbols)),
        pairs,
        "abcd"[:symbols],
        (0.95, 0.99),
    )
    expected = sum(len(d.subjects) * YEAR / 300 / d.test.threshold for d in detectors.detectors)
    assert expected + 3 * POLICIES["risk_surge"].share == pytest.approx(3)


def test_a_fall_of_rho_is_seen_soon_dated_and_measured(rng):
    fallen = PairCopula("student", (0.4, 5.0))
    alarms = [
        next(alarms_of(shift(rng), pair_scores(rng, (T_PAIR, 50), (fallen, 400))))
        for _ in range(40)
    ]
    assert np.median([alarm.time - 50 for alarm in alarms]) <= 40
    assert np.median([abs(alarm.changed_at - 50) for alarm in alarms]) <= 6
    for name, truth in (("before", 0.8), ("after", 0.4)):
        assert np.median([alarm.evidence[name] for alarm in alarms]) == pytest.approx(
            truth, abs=0.08
        )
    assert "BTCUSDT/ETHUSDT has fallen from 0." in alarms[0].summary


def test_a_shift_is_reported_once_and_so_is_its_return(rng):
    scores = pair_scores(rng, (PairCopula("student", (0.4, 5.0)), 600), (T_PAIR, 600))
    assert [alarm.time // 600 for alarm in alarms_of(shift(rng), scores)] == [0, 1]


def test_the_whole_book_can_shift(rng):
    past, later = (
        t_to_scores(t_draws(rng, 500, r), 5.0) for r in (CORRELATION, 0.95 + 0.05 * np.eye(3))
    )
    detector = ShiftDetector(
        3600, {"book": [0, 1, 2]}, 10_000, StudentCopula(CORRELATION, 5.0), past
    )
    alarm = next(alarms_of(detector, later, elliptical_distribution()))
    assert (alarm.subject, alarm.time < 40, "has risen" in alarm.summary) == ("book", True, True)


@pytest.mark.parametrize(("old", "new"), [("gaussian", "clayton"), ("student", "gumbel")])
def test_a_change_of_family_at_the_same_tau_is_named(rng, old, new):
    before = T_PAIR if old == "student" else PairCopula.from_tau(old, T_PAIR.tau)
    detector = family(rng, usual=before)
    (alarm,) = alarms_of(detector, pair_scores(rng, (PairCopula.from_tau(new, T_PAIR.tau), 1_500)))
    assert (alarm.evidence["before"], alarm.evidence["after"]) == (old, new)
    assert detector.families == {"BTCUSDT/ETHUSDT": new}


def test_misfit_names_the_margin_whose_tail_is_wrong(rng):
    scores = rng.standard_normal((2_000, 1))
    scores[rng.random(2_000) < 0.06] = -4
    detector = MisfitDetector(3600, ("BTCUSDT",), 30_000)
    alarm = next(
        alarms_of(detector, scores, elliptical_distribution((0.01,), correlation=np.eye(1)))
    )
    assert (alarm.subject, alarm.evidence["part"], alarm.evidence["fault"]) == (
        "BTCUSDT",
        "margin",
        "in the lower tail too often",
    )


def test_misfit_names_the_copula_when_the_margins_are_right(rng):
    detector = misfit(rng)
    alarms = list(alarms_of(detector, pair_scores(rng, (PairCopula("student", (0.3, 5.0)), 400))))
    assert {alarm.subject for alarm in alarms} == {"copula"}
    assert detector.p_values["copula"] < 1e-6 < 1e-3 < detector.p_values["BTCUSDT"]


def test_rolling_p_values_are_uniform_when_the_model_is_right(rng):
    detector = MisfitDetector(3600, tuple(map(str, range(300))), 1e9)
    for row in rng.standard_normal((1_500, 599)):
        _count(row, detector.counts, detector.squares)
    assert stats.kstest(list(detector.p_values.values()), "uniform").pvalue > 0.01


def test_each_way_of_breaking_var_is_told_apart(rng):
    time = np.arange(4_000)
    cases = {
        "too often": np.where(time % 20 == 0, NORMAL.cvar, 0),
        "in clusters": np.where(time % 500 < 5, NORMAL.cvar, 0),
        "by more than CVaR said": np.where(time % 100 == 0, 2 * NORMAL.cvar, 0),
    }
    assert [next(breach_alarms(losses)).evidence["fault"] for losses in cases.values()] == list(
        cases
    )


@pytest.mark.parametrize("make", [shift, family, misfit])
def test_absent_rows_and_one_wild_row_raise_nothing(rng, make):
    scores = np.vstack(
        (np.full((500, 2), np.nan), [[np.nan, 9]], [[-12, 12]], pair_scores(rng, (T_PAIR, 50)))
    )
    assert list(alarms_of(make(rng), scores)) == []
