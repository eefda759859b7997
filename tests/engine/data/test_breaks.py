import numpy as np
import pytest

from tailwatch.files.prices import read_prices
from tailwatch.simulator.synthetic import START
from tailwatch_engine import Bars, Replay
from tailwatch_engine.data.breaks import Restatement, breaks_in, find_breaks, mended
from tailwatch_engine.data.price_filter import Quote
from tests.support.markets import config, minutes, rescaled

AT = START + 1_740  # the last bar of a horizon
SOL = minutes()["SOLUSDT"].between(0, START + 7_200)


def opening_at_the_last_close(bars):
    """As Bybit's klines do."""
    _, high, low, close, volume = bars.values.T
    opens = np.append(close[0], close[:-1])
    return Bars.of(bars.seconds, bars.starts, close, open=opens, high=high, low=low, volume=volume)


FORMS = {
    "gapped": lambda bars: bars,
    "klines": opening_at_the_last_close,
    "closes": lambda bars: Bars.of(bars.seconds, bars.starts, bars.close),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("ratio", [1 / 2, 1 / 10, 3, 1_000])
def test_a_split_is_named_and_mended(form, ratio):
    bars = FORMS[form](rescaled(SOL, AT, ratio))
    (found,) = breaks = breaks_in("SOL", bars)
    assert (found.start, found.ratio, found.provisional) == (AT, ratio, False)
    assert mended(bars, breaks).values[:, 1:4] == pytest.approx(
        FORMS[form](SOL).values[:, 1:4] * ratio, rel=1e-3
    )
    at_once = [each.provisional for each in breaks_in("SOL", bars.between(0, AT + 60))]
    assert at_once == ([] if form == "closes" and 0.2 < ratio < 5 else [True])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("ratio", [0.001, 0.37, 1.4, 10])
def test_an_absurd_close_is_left_out(form, ratio):
    bars = FORMS[form](rescaled(SOL, AT, ratio, count=1))
    (found,) = breaks = breaks_in("SOL", bars)
    assert (found.start, found.kind) == (AT, "absurd_close")
    left = mended(bars, breaks)
    assert len(left) == len(SOL) - 1
    assert (left.values[:, 1] / left.values[:, 2]).max() < 1.02


def test_any_large_ratio_counts_once_a_later_bar_confirms_it():
    bars = rescaled(SOL, AT, 24_000)
    assert breaks_in("SOL", bars.between(0, AT + 60)) == []
    assert breaks_in("SOL", bars)[0].ratio == pytest.approx(24_000, rel=0.01)


def test_a_small_split_needs_a_restated_position():
    bars = rescaled(SOL, AT, 2 / 3)
    arguments = "SOL", 60, bars.starts, bars.values[:, 1:4]
    assert (
        find_breaks(*arguments) == find_breaks(*arguments, Restatement(AT - 200_000, 2 / 3)) == []
    )
    assert find_breaks(*arguments, Restatement(AT - 600, 2 / 3))[0].ratio == 2 / 3


def test_a_halving_that_turmoil_follows_is_a_crash():
    bars = rescaled(rescaled(SOL, AT, 0.5), AT + 60, 1.1)
    assert breaks_in("SOL", opening_at_the_last_close(bars)) == []


@pytest.mark.parametrize(
    ("folder", "sizes"),
    [
        ("bybit-linear-5m-2025-10", (300, 900, 3_600, 86_400)),
        ("binance-perp-1d-delisted", (86_400,)),
    ],
)
def test_real_crashes_stay_crashes_at_every_moment(market_data, folder, sizes):
    market, jumps = read_prices(market_data / folder), set()
    for symbol, series in market.items():
        for bars in (FORMS[form](series.coarsen(size)) for size in sizes for form in FORMS):
            for row in np.flatnonzero(np.abs(np.diff(np.log(bars.close))) > 0.18) + 1:
                jumps.add(symbol)
                for later in range(3):
                    known = bars.between(0, bars.starts[row] + (later + 1) * bars.seconds)
                    assert breaks_in(symbol, known) == []
    assert jumps & {"APEUSDT", "FTTUSDT"}


def walk(sol):
    replay = Replay(config(), minutes() | {"SOLUSDT": sol})
    return list(replay.walk(START + 1_200, START + 3_600)), replay.monitor


def var(forecasts):
    return [forecast.portfolios[0].measures[1].var for forecast in forecasts]


def test_a_monitor_goes_through_a_split_as_if_there_were_none():
    (clean, _), (split, monitor) = (
        walk(SOL),
        walk(opening_at_the_last_close(rescaled(SOL, AT, 0.1))),
    )
    # The forecast that is marked as unreliable has not yet had the split bar's own return.
    gaps = np.abs(np.divide(var(split), var(clean)) - 1)
    assert (gaps < [0.02 if f.portfolios[0].unreliable else 0.005 for f in split]).all()
    losses = [[result.loss for f in each for result in f.results] for each in (split, clean)]
    assert losses[0] == pytest.approx(losses[1])
    assert [f.time for f in split if f.portfolios[0].unreliable] == [AT + 60]
    assert split[-1].prices["SOLUSDT"] == pytest.approx(clean[-1].prices["SOLUSDT"] / 10)
    assert [each.ratio for each in monitor.snapshot().breaks] == [0.1]
    assert not monitor.alarms().incidents


def test_an_absurd_close_is_believed_until_the_next_bar_undoes_it():
    (clean, _), (spiked, _) = walk(SOL), walk(rescaled(SOL, AT, 0.37, count=1))
    lasting = walk(rescaled(SOL, AT, 0.37))[0]
    assert var(spiked[:3]) == var(lasting[:3])  # so nothing was taken from the future
    assert var(spiked)[2] > 3 * var(clean)[2]
    assert var(spiked[3:]) == pytest.approx(var(clean[3:]), rel=0.05)
    assert spiked[3].results == ()


@pytest.mark.parametrize(("between", "is_split"), [(1.0, True), (0.7, False)])
def test_within_a_bar_a_split_skips_the_prices_that_a_crash_passes(between, is_split):
    monitor, now, last = walk(SOL)[1], START + 3_600, SOL.closes_at(np.array([START + 3_600]))[0]
    calm = monitor.snapshot().horizons[0].volatility["SOLUSDT"]
    seen = ((now, last, last * between), (now + 60, last * between, last / 2))
    snapshot = monitor.snapshot({"SOLUSDT": Quote(now + 61, last / 2, seen)})
    assert (
        bool(snapshot.breaks)
        == is_split
        == (snapshot.horizons[0].volatility["SOLUSDT"] < 1.1 * calm)
    )
