"""What every filter promises. Models and a detector set hold one of each kind between them."""

import json
from functools import cache

import numpy as np
import pytest

from tailwatch.simulator.synthetic import START
from tailwatch.store.codec import pack, unpack
from tailwatch_engine import fit
from tailwatch_engine.alarms.detector import Outcome
from tailwatch_engine.alarms.detector_set import DetectorSet
from tailwatch_engine.alarms.kinds import Budget
from tailwatch_engine.core.state import Filter
from tailwatch_engine.core.student import t_to_scores
from tailwatch_engine.data.history import History
from tailwatch_engine.model.fitting import FitRequest, ModelSpec
from tailwatch_engine.risk.divergence import DivergenceFilter
from tailwatch_engine.risk.measures import Measure
from tests.support.filters import state_of
from tests.support.markets import BOOK, elliptical_distribution, t_draws, whole_account

SYMBOLS = (*BOOK, "spot:BTCUSDT", "spot:USDCUSDT")


@cache
def history():
    history = History(SYMBOLS, 60, 5_000)
    for symbol, bars in whole_account().items():
        history.add(symbol, bars.between(0, START + 600), START + 600)
        history.add(
            symbol, bars.between(START + (900 if symbol == "SOLUSDT" else 600), bars.end), bars.end
        )
    return history


@cache
def fitted(name):
    spec = ModelSpec(name, pairs=(SYMBOLS[:2],))
    symbols = SYMBOLS if name == "default" else tuple(BOOK)
    return fit(
        FitRequest(spec, 300, symbols, history().panel(symbols, START - 86_400, START))
    ).model


def step(model, first, last):
    model.update(history().panel(model.symbols, START + 60 * first, START + 60 * last))


SCORES = t_to_scores(t_draws(np.random.default_rng(1), 2_000), 5.0)


@cache
def detectors():
    return DetectorSet(
        Budget(500, 300), elliptical_distribution(), SCORES[1_000:], [SYMBOLS[:2]], ["a"], [0.95]
    )


def judge(detectors, first, last):
    for time in range(first, last):
        losses = {"a": (SCORES[time, 0], (Measure(0.95, 1.64, 2.06, {}),))}
        detectors.update(Outcome(time, time + 1, elliptical_distribution(), SCORES[time], losses))


def diverge(signal, first, last):
    for scores in SCORES[first:last]:
        signal.update(elliptical_distribution(), scores)


@pytest.fixture(params=["default", "classic", "vine", "detectors", "divergence"])
def subject(request):
    """A filter, and a function that steps it over a range of rows."""
    if request.param == "detectors":
        return detectors().copy(), judge
    if request.param == "divergence":
        return DivergenceFilter([SYMBOLS[:2]]), diverge
    return fitted(request.param).copy(), step


def test_reading_detectors_changes_nothing():
    each = detectors().copy()
    judge(each, 0, 60)
    before = json.dumps(state_of(each))
    assert all((each.read(), each.p_values, each.families))
    assert json.dumps(state_of(each)) == before


def numbers(saved):
    if isinstance(saved, dict | list):
        parts = saved.values() if isinstance(saved, dict) else saved
        return [number for part in parts for number in numbers(part)]
    return [] if saved is None else [saved]


def test_a_block_equals_its_rows_one_by_one(subject):
    whole, update = subject
    by_row = whole.copy()
    update(whole, 0, 40)
    for row in range(40):
        update(by_row, row, row + 1)
    np.testing.assert_allclose(numbers(state_of(by_row)), numbers(state_of(whole)), rtol=1e-6)


def test_a_copy_shares_no_state(subject):
    original, update = subject
    before = json.dumps(state_of(original))
    twin = original.copy()
    update(twin, 0, 40)
    assert json.dumps(state_of(original)) == before != json.dumps(state_of(twin))


def test_a_stored_filter_carries_on_exactly(subject):
    first, update = subject
    update(first, 0, 23)
    second = unpack(pack(first))
    for each in (first, second):
        update(each, 23, 60)
    assert json.dumps(state_of(second)) == json.dumps(state_of(first))


def test_the_state_does_not_grow(subject):
    each, update = subject
    size = len(numbers(state_of(each)))
    update(each, 0, 1_000)
    assert len(numbers(state_of(each))) == size


@pytest.mark.parametrize("name", ["default", "classic", "vine"])
def test_reading_changes_nothing(name):
    model = fitted(name).copy()
    before = json.dumps(state_of(model))
    model.distribution(history().panel(model.symbols, START, START + 60))
    model.pairs[0].read()
    assert json.dumps(state_of(model)) == before


def test_these_subjects_hold_every_kind_of_filter():
    def kinds(value):
        if isinstance(value, list):
            return set().union(*map(kinds, value))
        if not isinstance(value, Filter):
            return set()
        return {*type(value).__mro__} | kinds([getattr(value, name) for name in value.STATE])

    def descendants(kind):
        return {kind}.union(*map(descendants, kind.__subclasses__()))

    subjects = [*map(fitted, ("default", "classic", "vine")), detectors(), DivergenceFilter([])]
    assert descendants(Filter) <= kinds(subjects)
