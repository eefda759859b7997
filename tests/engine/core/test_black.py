import math

import pytest
import QuantLib as ql

from tailwatch.core.contracts import Contract
from tailwatch_engine.core.black import black, greeks, implied_volatility
from tailwatch_engine.core.times import YEAR

# Bybit's own marks: the symbol, the time in milliseconds, the forward, the volatility and the mark.
MARKS = [
    ("BTC-28JUN24-60000-P", 1715742949283, 62588.507, 0.5513, 3502.07),
    ("BTC-27NOV26-81000-C-USDT", 1792965934529, 81115.4, 0.365, 3572.96),
    ("BTC-24SEP27-170000-C-USDT", 1791899228444, 87578.5, 0.431, 1222.58),
    ("BTC-6JAN23-17500-C", 1672917511074, 16815.1, 0.4896, 7.870),
]


def terms(symbol, time, forward):
    option = Contract.of(f"option:{symbol}").option
    return (forward, option.strike, (option.expiry - time / 1000) / YEAR), option.side


@pytest.mark.parametrize(("symbol", "time", "forward", "volatility", "mark"), MARKS)
def test_bybits_marks_are_matched_and_give_back_their_volatility(
    symbol, time, forward, volatility, mark
):
    first, side = terms(symbol, time, forward)
    assert black(*first, volatility, side) == pytest.approx(mark, rel=1e-3)
    assert implied_volatility(mark, *first, side) == pytest.approx(volatility, abs=2e-4)


def test_bybits_greeks_are_matched_even_on_the_last_day():
    first, side = terms(*MARKS[0][:3])
    found, forward = greeks(*first, 0.5513, side), first[0]
    published = (-0.37597 * forward, 0.00003161 * forward**2 / 100, 82.653, -51.547)
    assert tuple(found) == pytest.approx(published, rel=1e-3)
    first, side = terms(*MARKS[3][:3])
    assert greeks(*first, 0.4896, side)[-1] == pytest.approx(-19.9115, rel=2e-3)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("strike", "years", "volatility"), [(70, 1.5, 0.8), (103, 0.01, 0.3)])
def test_values_and_greeks_are_quantlibs(side, strike, years, volatility):
    payoff = ql.PlainVanillaPayoff(side, strike)
    peer = ql.BlackCalculator(payoff, 100, volatility * math.sqrt(years))
    found = greeks(100, strike, years, volatility, side)
    assert black(100, strike, years, volatility, side) == pytest.approx(peer.value())
    assert tuple(found) == pytest.approx(
        (
            100 * peer.deltaForward(),
            100 * peer.gammaForward(),
            peer.vega(years) / 100,
            peer.thetaPerDay(100, years),
        )
    )


@pytest.mark.parametrize("mark", [0, 20, 500, math.nan])
def test_a_mark_with_no_time_value_or_too_much_has_no_volatility(mark):
    assert implied_volatility(mark, 100, 80, 0.1, 1) is None
