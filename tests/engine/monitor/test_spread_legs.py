"""A carry book's risk when one leg's prices come later than the other's."""

import pytest

from tailwatch.core.contracts import listings_of
from tailwatch.simulator.synthetic import START
from tailwatch_engine import Monitor, Portfolio, fit
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.data.price_filter import Quote
from tests.support.markets import config, whole_account

PERPETUAL, SPOT = LEGS = "BTCUSDT", "spot:BTCUSDT"
STALE = Missing(Cause.STALE, "it is silent")


@pytest.fixture(scope="module")
def fits():
    return {}


@pytest.fixture
def look(fits):
    """Gives the carry book's VaR, and the books that have surged, for each leg's (second, move)."""
    carry = Portfolio.of_weights({SPOT: 1e6, PERPETUAL: -1e6}, "carry")
    long = Portfolio.of_weights({SPOT: 1e6}, "long")
    monitor = Monitor(config(LEGS, portfolios=(carry, long), listings=listings_of(LEGS)))
    bars = {leg: whole_account()[leg].between(0, START) for leg in LEGS}
    for leg in LEGS:
        monitor.add_bars(leg, bars[leg])
    monitor.advance()
    (request,) = monitor.fit_requests()
    monitor.accept_fit(fits.get("only") or fits.setdefault("only", fit(request)))
    monitor.advance()

    def look(legs, stale=()):
        quotes = {k: Quote(START + t, bars[k].close[-1] * (1 + m)) for k, (t, m) in legs.items()}
        outages = {(leg, 60): STALE for leg in stale}
        snapshot = monitor.snapshot(quotes, outages, explore=False, watch=True)
        measures = snapshot.horizons[0].portfolios[0].measures
        return measures and measures[-1].var, {alarm.subject for alarm in snapshot.alarms.active}

    return look


@pytest.mark.parametrize(("first", "late"), [LEGS, LEGS[::-1]])
@pytest.mark.parametrize("is_stale", [False, True])
def test_a_leg_that_comes_back_late_is_no_surge(look, first, late, is_stale):
    usual, _ = look({first: (1, 0), late: (1, 0)})
    seen = [
        look({first: (20, -0.003), late: (1, 0)}, [late] * is_stale),
        look({first: (31, -0.003), late: (31, 0)}),  # its first print is capped
        look({first: (32, -0.003), late: (32, -0.003)}),
        look({first: (50, -0.003), late: (50, -0.003)}),
    ]
    assert [alarms for _, alarms in seen] == [set()] * 4
    assert all(var < 1.5 * usual for var, _ in seen if var)


def test_a_spread_that_really_widens_is_a_surge_once_its_legs_have_settled(look):
    look({PERPETUAL: (5, 0), SPOT: (1, 0)})
    assert look({PERPETUAL: (6, -0.003), SPOT: (6, 0)})[1] == set()
    assert look({PERPETUAL: (17, -0.003), SPOT: (17, 0)})[1] == {"carry"}


def test_legs_that_are_in_step_are_believed_at_once(look):
    assert look({PERPETUAL: (6, -0.003), SPOT: (5, 0)})[1] == {"carry"}


def test_a_crash_is_a_surge_for_an_outright_book_though_its_own_price_is_late(look):
    assert "long" in look({PERPETUAL: (20, -0.05), SPOT: (1, 0)})[1]
