import numpy as np

from tailwatch_engine import Replay, fit
from tailwatch_engine.research.backtest.fits_ahead import FitsAhead
from tests.support.filters import state_of
from tests.support.markets import EPOCH, config, market_of
from tests.support.waves import waves

HOUR = 3_600
START, END = EPOCH + 600 * HOUR, EPOCH + 800 * HOUR


def ahead_of(market):
    made = []

    def mapper(function, jobs):
        for job in jobs:
            made.append(function(job))
            yield made[-1]

    settings = config(tuple(market), horizons=(HOUR,), finest_bar=HOUR, draws=256)
    return settings, FitsAhead(settings, market, START, END, mapper), made


def hourly(seed=0):
    rows = waves("gaussian", 800, seed).rows
    return market_of(np.column_stack((rows.u, rows.v)))


def test_every_scheduled_fit_is_foreseen():
    settings, ahead, made = ahead_of(hourly())
    used = []

    def fitter(request):
        used.append(ahead(request))
        return used[-1]

    list(Replay(settings, hourly(), fitter=fitter).walk(START, END))
    assert len(made) >= 3
    assert {id(each) for each in made} <= {id(each) for each in used}


def test_a_fit_made_on_other_bars_is_never_used():
    settings, ahead, made = ahead_of(hourly())
    replay = Replay(settings, hourly(seed=1))
    replay.show(START)
    (request,) = replay.monitor.fit_requests()
    answer = ahead(request)
    assert [each.cutoff for each in made] == [request.cutoff]
    assert state_of(answer.model) == state_of(fit(request).model) != state_of(made[0].model)
