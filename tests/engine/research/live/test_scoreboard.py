import pickle
from itertools import pairwise

import numpy as np
import pytest
from scipy import special

from tailwatch_engine import InputError, Replay, fit
from tailwatch_engine.model.copulas.selection import fit_pair
from tailwatch_engine.research.live.scoreboard import (
    Challenger,
    ChallengerResult,
    Scoreboard,
    challenge,
)
from tests.support.markets import EPOCH, config, market_of
from tests.support.waves import elliptical

HOUR, PAIR = 3_600, ("ETHUSDT", "BTCUSDT")
HISTORY, LIVE = 460, 80  # the pair parts company at row 500


@pytest.fixture(scope="module")
def closes():
    """Each forecast of a real monitor, and the fit last made."""
    rho = np.where(np.arange(HISTORY + LIVE) // 100 % 2, 0.0, 0.9)
    market = market_of(np.column_stack(elliptical(np.random.default_rng(0), rho, 6.0)[:2]))
    fits = []

    def fitter(request):
        fits.append(fit(request))
        return fits[-1]

    settings = config(tuple(market), horizons=(HOUR,), finest_bar=HOUR, draws=256)
    replay = Replay(settings, market, fitter=fitter)
    walk = replay.walk(EPOCH + HISTORY * HOUR, EPOCH + (HISTORY + LIVE) * HOUR)
    return [(forecast, fits[-1]) for forecast in walk]


def board_of(*models):
    return Scoreboard(Challenger(model, PAIR, HOUR) for model in models)


def play(scoreboard, closes):
    for close in closes:
        scoreboard.observe(*close)
    while job := scoreboard.next_job():
        scoreboard.accept(
            job, pickle.loads(pickle.dumps(challenge(pickle.loads(pickle.dumps(job)))))
        )
    return scoreboard.read()


def test_nothing_is_zero_before_it_is_known(closes):
    scoreboard = board_of("tvc")
    (score,) = scoreboard.read()
    assert (score.rows, score.gain, score.prediction, scoreboard.next_job()) == (
        0,
        None,
        None,
        None,
    )
    (score,) = play(scoreboard, closes[:1])
    assert (score.rows, score.gain, score.prediction.time) == (0, None, closes[0][0].time)


def test_the_gain_is_over_the_copula_that_was_published(closes):
    scoreboard, gains, past = board_of("const-gaussian"), [], closes[0][1].outcomes
    past = past[np.isfinite(past).all(axis=1)]
    for (then, serving), (now, _) in pairwise(closes[:6]):
        play(scoreboard, [(then, serving)])
        moves = np.array([now.prices[s] / then.prices[s] - 1 for s in then.outlook.symbols])
        scores = then.outlook.scores(moves)
        ours = fit_pair(*special.ndtr(past).T, "gaussian").copula
        gains.append(ours.log_density(*special.ndtr(scores)) - then.outlook.log_density(scores))
        past = np.vstack((past, scores))
    (score,) = play(scoreboard, closes[5:6])
    assert (score.rows, score.gain) == (5, pytest.approx(np.mean(gains), abs=1e-5))


def test_the_regime_and_the_band_follow_the_market(closes):
    scoreboard = board_of("hmm", "gpcc-t", "const-t")
    hmm, gpcc, _ = play(scoreboard, closes[:35])
    assert hmm.prediction.high_regime > 0.8
    assert 0.5 < gpcc.prediction.rho_band[0] < gpcc.prediction.rho < gpcc.prediction.rho_band[1]
    hmm, gpcc, constant = play(scoreboard, closes[35:])
    assert hmm.prediction.high_regime < 0.2
    assert gpcc.prediction.rho_band[0] < 0.1
    assert (hmm.prediction.rho_band, gpcc.prediction.high_regime) == (None, None)
    assert (hmm.rows, hmm.gain > 0 > constant.gain) == (LIVE, True)


def test_a_failed_job_loses_no_row_and_a_repeated_one_counts_none_twice(closes):
    scoreboard = board_of("const-t")
    play(scoreboard, closes[:3])
    scoreboard.observe(*closes[3])
    scoreboard.accept(scoreboard.next_job(), ChallengerResult(failure="it took too long"))
    (score,) = scoreboard.read()
    assert (score.rows, score.prediction, score.failure) == (2, None, "it took too long")
    assert scoreboard.next_job() is None
    scoreboard.observe(*closes[4])
    job = scoreboard.next_job()
    scoreboard.observe(*closes[4])
    scoreboard.observe(*closes[5])
    for each in (job, job, scoreboard.next_job()):
        scoreboard.accept(each, challenge(each))
    assert [(score.rows, score.failure) for score in scoreboard.read()] == [(5, "")]


def test_a_belief_that_nobody_renews_is_withdrawn(closes):
    scoreboard = board_of("const-t")
    play(scoreboard, closes[:1])
    scoreboard.observe(*closes[1])
    assert scoreboard.read()[0].prediction
    scoreboard.observe(*closes[2])
    assert scoreboard.read()[0].prediction is None


def test_a_fit_that_has_seen_the_future_is_not_learnt_from(closes):
    scoreboard = board_of("const-t")
    assert closes[-1][1].cutoff > closes[0][0].time
    scoreboard.observe(closes[0][0], closes[-1][1])
    assert scoreboard.next_job() is None


def test_everything_is_bounded(closes, monkeypatch):
    for name, value in (("WINDOW", 100), ("MOST_WAITING", 10), ("REMEMBERED", 15)):
        monkeypatch.setattr(f"tailwatch_engine.research.live.scoreboard.{name}", value)
    scoreboard = board_of("const-t")
    for close in closes[:40]:
        scoreboard.observe(*close)
    trial = scoreboard.next_job().trial
    assert (trial.fitted, len(trial.rows)) == (100, 111)
    assert [play(scoreboard, part)[0].rows for part in ([], closes[40:])] == [10, 15]
    with pytest.raises(InputError, match="too many"):
        Scoreboard(Challenger("hmm", PAIR, HOUR * n) for n in range(1, 40))


def test_those_that_stay_keep_their_scores(closes):
    scoreboard = board_of("const-t", "tvc")
    play(scoreboard, closes[:4])
    scoreboard.observe(*closes[4])
    scoreboard.reconfigure(Challenger(model, PAIR, HOUR) for model in ("const-t", "const-gaussian"))
    assert [score.rows for score in play(scoreboard, closes[5:7])] == [6, 2]
    with pytest.raises(InputError, match="'hmmm' is not a model"):
        board_of("hmmm")
