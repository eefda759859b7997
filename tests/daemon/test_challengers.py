import pickle
from itertools import pairwise

import numpy as np
import pytest
from scipy import special

from tailwatch import challengers
from tailwatch.challengers import Answer, Entrant, Scoreboard, challenge
from tailwatch_engine import InputError, Replay, fit
from tailwatch_engine.copulas.selection import fit_pair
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
    return Scoreboard(Entrant(model, PAIR, HOUR) for model in models)


def play(board, closes):
    for close in closes:
        board.observe(*close)
    while job := board.next_job():
        board.accept(job, pickle.loads(pickle.dumps(challenge(pickle.loads(pickle.dumps(job))))))
    return board.read()


def test_nothing_is_zero_before_it_is_known(closes):
    board = board_of("tvc")
    (score,) = board.read()
    assert (score.rows, score.gain, score.belief, board.next_job()) == (0, None, None, None)
    (score,) = play(board, closes[:1])
    assert (score.rows, score.gain, score.belief.time) == (0, None, closes[0][0].time)


def test_the_gain_is_over_the_copula_that_was_published(closes):
    board, gains, past = board_of("const-gaussian"), [], closes[0][1].outcomes
    past = past[np.isfinite(past).all(axis=1)]
    for (then, serving), (now, _) in pairwise(closes[:6]):
        play(board, [(then, serving)])
        moves = np.array([now.prices[s] / then.prices[s] - 1 for s in then.outlook.symbols])
        scores = then.outlook.scores(moves)
        ours = fit_pair(*special.ndtr(past).T, "gaussian").copula
        gains.append(ours.log_density(*special.ndtr(scores)) - then.outlook.log_density(scores))
        past = np.vstack((past, scores))
    (score,) = play(board, closes[5:6])
    assert (score.rows, score.gain) == (5, pytest.approx(np.mean(gains), abs=1e-5))


def test_the_regime_and_the_band_follow_the_market(closes):
    board = board_of("hmm", "gpcc-t", "const-t")
    hmm, gpcc, _ = play(board, closes[:35])
    assert hmm.belief.high_regime > 0.8
    assert 0.5 < gpcc.belief.rho_band[0] < gpcc.belief.rho < gpcc.belief.rho_band[1]
    hmm, gpcc, constant = play(board, closes[35:])
    assert hmm.belief.high_regime < 0.2
    assert gpcc.belief.rho_band[0] < 0.1
    assert (hmm.belief.rho_band, gpcc.belief.high_regime) == (None, None)
    assert (hmm.rows, hmm.gain > 0 > constant.gain) == (LIVE, True)


def test_a_failed_job_loses_no_row_and_a_repeated_one_counts_none_twice(closes):
    board = board_of("const-t")
    play(board, closes[:3])
    board.observe(*closes[3])
    board.accept(board.next_job(), Answer(failure="it took too long"))
    (score,) = board.read()
    assert (score.rows, score.belief, score.failure) == (2, None, "it took too long")
    assert board.next_job() is None
    board.observe(*closes[4])
    job = board.next_job()
    board.observe(*closes[4])
    board.observe(*closes[5])
    for each in (job, job, board.next_job()):
        board.accept(each, challenge(each))
    assert [(score.rows, score.failure) for score in board.read()] == [(5, "")]


def test_a_belief_that_nobody_renews_is_withdrawn(closes):
    board = board_of("const-t")
    play(board, closes[:1])
    board.observe(*closes[1])
    assert board.read()[0].belief
    board.observe(*closes[2])
    assert board.read()[0].belief is None


def test_a_fit_that_has_seen_the_future_is_not_learnt_from(closes):
    board = board_of("const-t")
    assert closes[-1][1].cutoff > closes[0][0].time
    board.observe(closes[0][0], closes[-1][1])
    assert board.next_job() is None


def test_everything_is_bounded(closes, monkeypatch):
    for name, value in (("WINDOW", 100), ("MOST_WAITING", 10), ("REMEMBERED", 15)):
        monkeypatch.setattr(challengers, name, value)
    board = board_of("const-t")
    for close in closes[:40]:
        board.observe(*close)
    trial = board.next_job().trial
    assert (trial.fitted, len(trial.rows)) == (100, 111)
    assert [play(board, part)[0].rows for part in ([], closes[40:])] == [10, 15]
    with pytest.raises(InputError, match="too many"):
        Scoreboard(Entrant("hmm", PAIR, HOUR * n) for n in range(1, 40))


def test_those_that_stay_keep_their_scores(closes):
    board = board_of("const-t", "tvc")
    play(board, closes[:4])
    board.observe(*closes[4])
    board.reconfigure(Entrant(model, PAIR, HOUR) for model in ("const-t", "const-gaussian"))
    assert [score.rows for score in play(board, closes[5:7])] == [6, 2]
    with pytest.raises(InputError, match="'hmmm' is not a model"):
        board_of("hmmm")
