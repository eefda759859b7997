from dataclasses import replace

import numpy as np
import pytest

from tailwatch_engine import PairCopula
from tailwatch_engine.model.challenger_names import CHALLENGER_MODELS
from tailwatch_engine.research.challengers.trials import MODELS, Trial, attempt
from tests.support.waves import rows_of

FITTED = 150


def sample(count=FITTED + 12):
    rng = np.random.default_rng(0)
    u, v = PairCopula("student", (0.6, 5)).sample(count, rng)
    return rows_of(u, v, rng.lognormal(size=count))


@pytest.mark.parametrize("model", MODELS)
def test_no_forecast_sees_its_own_row_or_a_later_one(model):
    rows, cut = sample(), 6
    later = np.arange(len(rows)) >= FITTED + cut
    other = rows_of(rows.u, np.where(later, 1 - rows.v, rows.v), rows.volatility)[:-2]
    first, second = (attempt(Trial(model, r, FITTED, 12)).path for r in (rows, other))
    assert first.log_density[cut] != second.log_density[cut]
    assert first.series().keys() > {"log_density"}
    for name, values in first.series().items():
        same = cut if name == "log_density" else cut + 1
        assert values[:same] == pytest.approx(second.series()[name][:same], rel=1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_rows_without_a_copula_are_a_failure_that_says_why(model):
    rows = sample()
    result = attempt(Trial(model, replace(rows, v=np.full(len(rows), 0.5)), FITTED, 12))
    assert (result.path, result.failure) == (None, "a constant series has no copula")


def test_the_settings_know_every_model_by_name():
    assert tuple(MODELS) == CHALLENGER_MODELS
