from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tailwatch_engine import PairCopula, Scenario, Shock
from tailwatch_engine.model.copulas.vine import Vine, VineStructure
from tailwatch_engine.risk.draws import Draws
from tailwatch_engine.risk.reverse import likeliest_moves
from tailwatch_engine.risk.stress import Stress
from tests.support.markets import CORRELATION, elliptical_distribution, holding, t_draws

SCALE = np.array([0.004, 0.006, 0.008])
DISTRIBUTION = elliptical_distribution(SCALE)
LEVELS = [0.05, 0.5, 0.95]


def stress(distribution=DISTRIBUTION, volatility=1.0, correlation=0.0, **shocks):
    parsed = tuple(Shock.parse(f"{coin}USDT", text) for coin, text in shocks.items())
    return Stress(
        distribution,
        Scenario("s", 3600, parsed, volatility, correlation),
        Draws(4_096, len(distribution.symbols), 0),
    )


def triple(result, symbol):
    return list(vars(result.moves()[symbol]).values())


def conditional_log_moves(given, moves):
    """The location, scale matrix and freedom of the others' log-returns: Ding (2016)."""
    shape = CORRELATION * np.outer(SCALE, SCALE)
    y, rest = np.log1p(moves), [i for i in range(3) if i not in given]
    inverse, cross = np.linalg.inv(shape[np.ix_(given, given)]), shape[np.ix_(rest, given)]
    spread = (
        (shape[np.ix_(rest, rest)] - cross @ inverse @ cross.T)
        * (5 + y @ inverse @ y)
        / (5 + len(given))
    )
    return cross @ inverse @ y, spread, 5 + len(given)


@pytest.mark.parametrize("shocks", [{"BTC": "-15%"}, {"ETH": "2%"}, {"BTC": "-5%", "ETH": "-2%"}])
def test_fixed_moves_give_the_conditional_t(shocks):
    given = [["BTC", "ETH"].index(coin) for coin in shocks]
    centre, spread, nu = conditional_log_moves(
        given, np.array([float(s[:-1]) / 100 for s in shocks.values()])
    )
    expected = np.expm1(centre[-1] + np.sqrt(spread[-1, -1]) * stats.t.ppf(LEVELS, nu))
    result = stress(**shocks)
    assert triple(result, "SOLUSDT") == pytest.approx(expected, rel=1e-4, abs=1e-6)
    loss = result.loss(holding(DISTRIBUTION, np.array([0, 0, 100.0])))
    assert [loss.p95, loss.median] == pytest.approx(-100 * expected[:2], abs=np.ptp(expected))


def test_the_loss_of_a_whole_book_has_its_closed_form():
    centre, spread, nu = conditional_log_moves([0], np.array([-0.004]))
    book = np.array([-3.0, 2.0, 1.0])
    expected = (
        -0.012
        - book[1:] @ centre
        + np.sqrt(book[1:] @ spread @ book[1:]) * stats.t.ppf([0.5, 0.95], nu)
    )
    loss = stress(BTC="-0.4%").loss(holding(DISTRIBUTION, book))
    assert [loss.median, loss.p95] == pytest.approx(expected, abs=5e-4)
    assert loss.naive == pytest.approx(-0.012)


def test_bounds_are_conditioned_jointly_as_rejection_sampling_does():
    moves = np.expm1(t_draws(np.random.default_rng(1), 3_000_000) * SCALE)
    kept = moves[(moves[:, 0] <= -0.008) & (moves[:, 1] >= -0.006)]
    result = stress(BTC="<=-0.8%", ETH=">=-0.6%")
    for symbol, column in zip(DISTRIBUTION.symbols, kept.T, strict=True):
        assert triple(result, symbol) == pytest.approx(np.quantile(column, LEVELS), abs=6e-4)
    assert result.likelihood() == pytest.approx(len(kept) / len(moves), rel=0.03)


def test_a_quantile_names_the_symbols_own_tail():
    assert triple(stress(BTC="q1%"), "BTCUSDT") == pytest.approx(
        [np.expm1(0.004 * stats.t.ppf(0.01, 5))] * 3, rel=1e-5
    )
    tail = stress(BTC="<=q1%")
    assert triple(tail, "BTCUSDT")[1] == pytest.approx(
        np.expm1(0.004 * stats.t.ppf(0.005, 5)), rel=2e-3
    )
    assert tail.likelihood() == pytest.approx(0.01, rel=1e-4)


def test_volatility_is_scaled_and_correlation_pushed():
    tripled = stress(volatility=3)
    assert triple(tripled, "ETHUSDT") == pytest.approx(
        np.expm1(0.018 * stats.t.ppf(LEVELS, 5)), abs=1e-6
    )
    assert tripled.likelihood() is None
    assert triple(stress(correlation=1, BTC="-5%"), "SOLUSDT") == pytest.approx(
        [0.95**2 - 1] * 3, abs=2e-3
    )


def test_with_every_move_fixed_the_loss_is_their_sum():
    loss = stress(BTC="-10%", ETH="-20%", SOL="5%").loss(
        holding(DISTRIBUTION, np.array([100.0, 50, 40]))
    )
    assert [loss.median, loss.p95, loss.naive] == pytest.approx([18] * 3)


def test_a_vine_serves_its_own_given_set_exactly_and_says_when_it_cannot():
    pair = PairCopula("clayton", (3.0,))
    plain = elliptical_distribution(SCALE[:2], correlation=CORRELATION[:2, :2])
    distribution = replace(
        plain, vine=Vine(VineStructure.of({0: [], 1: [0]}, frozenset({0})), (pair,))
    )
    own = stress(distribution, BTC="q1%")
    expected = np.expm1(0.006 * stats.t.ppf(pair.h_second_inverse(0.01, LEVELS), 5))
    assert (own.copula, triple(own, "ETHUSDT")) == ("vine", pytest.approx(expected, rel=0.005))
    other = stress(distribution, ETH="-5%")
    assert (other.copula, other.moves()) == ("t", stress(plain, ETH="-5%").moves())


@pytest.mark.parametrize("book", [(5.0, 3.0, 2.0), (-10.0, 5.0, 3.0)])
def test_reverse_stress_has_its_elliptical_closed_form(book):
    distribution, book = elliptical_distribution(), np.array(book)
    shape = CORRELATION * np.outer(distribution.volatility, distribution.volatility)
    found = np.array(
        list(likeliest_moves(distribution, holding(distribution, book), 0.01).moves.values())
    )
    assert found == pytest.approx(-0.01 * shape @ book / (book @ shape @ book), rel=0.01, abs=1e-5)
    assert -book @ found == pytest.approx(0.01, rel=1e-3)


def test_reverse_stress_has_that_form_with_more_positions_than_it_starts_from():
    rng, correlation = np.random.default_rng(0), 0.6 + 0.4 * np.eye(30)
    distribution = elliptical_distribution(rng.uniform(1e-4, 3e-4, 30), correlation=correlation)
    distribution, book = (
        replace(distribution, symbols=tuple(map(str, range(30)))),
        rng.normal(0, 1, 30),
    )
    shape = correlation * np.outer(distribution.volatility, distribution.volatility)
    found = np.array(
        list(likeliest_moves(distribution, holding(distribution, book), 0.003).moves.values())
    )
    assert found == pytest.approx(-0.003 * shape @ book / (book @ shape @ book), rel=0.01, abs=2e-6)


def test_no_moves_make_a_long_book_lose_more_than_it_holds():
    assert likeliest_moves(DISTRIBUTION, holding(DISTRIBUTION, np.ones(3)), 3.5) is None
