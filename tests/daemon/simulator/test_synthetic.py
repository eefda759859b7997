import numpy as np
from scipy import stats

from tailwatch.simulator import synthetic
from tailwatch.simulator.playback import Playback
from tests.support.markets import minutes


def returns(symbol, after, lasts):
    start = synthetic.START + after
    return np.diff(np.log(minutes(20)[symbol].between(start, start + lasts).close))


def test_the_market_has_clusters_fat_tails_a_break_and_a_crash():
    btc, sol = (returns(symbol, -(10**6), 10**6) for symbol in ("BTCUSDT", "SOLUSDT"))
    assert stats.kurtosis(btc) > 3
    assert np.corrcoef(abs(btc[1:]), abs(btc[:-1]))[0, 1] > 0.1
    assert np.corrcoef(btc, sol)[0, 1] > 0.7
    broken = [
        returns(s, synthetic.BREAK_AFTER, synthetic.BREAK_LASTS) for s in ("BTCUSDT", "SOLUSDT")
    ]
    assert np.corrcoef(broken)[0, 1] < 0.3
    assert returns("BTCUSDT", synthetic.CRASH_AFTER, synthetic.CRASH_LASTS).sum() < -0.07


def test_a_seed_gives_one_market():
    one, same, other = (
        synthetic.synthetic_market(seed, 1, 0)["BTCUSDT"].values for seed in (1, 1, 2)
    )
    assert (one == same).all()
    assert (one != other).any()


def test_a_forming_candle_shows_no_more_than_has_traded():
    playback, start = Playback(minutes()["BTCUSDT"]), synthetic.START
    for now in (start + 70, start + 100, start + 299):
        (candle,) = playback.candles(300, start, start, now)
        prices = [price for _, price in playback.prints(start - 0.1, now)]
        assert (candle.high, candle.low, candle.confirm) == (max(prices), min(prices), False)
        assert np.isclose(candle.close, prices[-1])
