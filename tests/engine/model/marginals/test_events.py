import numpy as np
import pytest
from scipy import integrate

from tailwatch_engine import Event
from tailwatch_engine.core.times import DAY, HOUR, MINUTE
from tailwatch_engine.model.marginals.events import LASTS, EventVariance
from tailwatch_engine.model.marginals.seasonality import fit_season
from tests.support.markets import EPOCH

BAR = 15 * MINUTE


def test_bars_of_any_size_add_up_to_the_integral_of_the_density():
    def density(t):
        return 320 * 0.9 * (1 + t) ** -1.9 + 130 * t / 35**2 * np.exp(-t / 35)

    events = EventVariance.prior([Event(EPOCH + 90, "cpi")])
    whole = MINUTE * integrate.quad(density, 0, LASTS / MINUTE, points=[1, 10])[0]
    for seconds in (MINUTE, BAR, DAY):
        starts = np.arange(EPOCH - DAY, EPOCH + DAY, seconds)
        added = events.added(starts, seconds)
        assert added.sum() == pytest.approx(whole)
        assert not added[starts + seconds <= EPOCH + 90].any()


def sizes_with(amounts, days):
    """Each kind comes every three days, at its own hour. Amounts are in minutes."""
    events = [
        Event(EPOCH + day * DAY + hour * HOUR, kind)
        for day in range(0, days + 30, 3)
        for hour, kind in zip((4, 16), amounts, strict=True)
    ]
    true = EventVariance(
        np.array([each.time for each in events]),
        MINUTE * np.array([amounts[each.kind] for each in events], float),
    )
    starts = np.arange(EPOCH, EPOCH + days * DAY, BAR)
    noise = np.random.default_rng(3).gamma(6, 1 / 6, (len(starts), 2))
    return starts, np.sqrt(1 + true.added(starts, BAR) / BAR)[:, None] * noise, events


def test_each_kinds_own_effect_is_recovered_and_stays_out_of_the_weekly_pattern():
    amounts = {"cpi": (900, 400), "auction": (30, 300)}
    starts, sizes, events = sizes_with(amounts, days=300)
    season = fit_season(starts, BAR, sizes, events)
    assert season.events.amounts[-2:] / MINUTE == pytest.approx(np.array([*amounts.values()]), 0.25)
    assert np.abs(season.table - 1).max() < 0.15
    assert fit_season(starts, BAR, sizes).table.max() > 1.5


def test_a_kind_with_no_earlier_case_has_its_prior():
    starts, sizes, events = sizes_with({"cpi": (900, 400), "auction": (30, 300)}, days=30)
    first = Event(events[-1].time + DAY, "fomc")
    fitted = fit_season(starts, BAR, sizes, [*events, first]).events
    assert fitted.amounts[-1].tolist() == EventVariance.prior([first]).amounts[0].tolist()
