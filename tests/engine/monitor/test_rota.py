import itertools
from dataclasses import replace

import pytest

from tailwatch.simulator.synthetic import START
from tailwatch_engine import Portfolio, Position, Replay, Scenario, Shock, Tape
from tailwatch_engine.monitor.rota import Key, Pace, Rota
from tests.support.markets import config, minutes


def turns(rota, count, cost, seconds_apart):
    """The figures renewed at each turn, of `count` that each cost the same."""
    clock = itertools.count(0, cost).__next__
    for turn in itertools.count():
        rota.take_turn(Pace(turn * seconds_apart, clock))
        renewed = []
        for n in range(count):
            rota.get(Key(60, None, n), lambda n=n, renewed=renewed: renewed.append(n))
        yield renewed


def test_what_fits_in_its_share_is_renewed_every_time():
    rota = Rota(share=0.02, least_age=0, cycle=8)
    assert list(itertools.islice(turns(rota, 3, 0.005, 0.1), 3)) == [[0, 1, 2]] * 3


def test_the_rest_take_turns_oldest_first_and_all_within_the_cycle():
    rota = Rota(share=0.02, least_age=0, cycle=8)
    _, *later = itertools.islice(turns(rota, 100, 0.05, 0.5), 17)
    assert max(map(len, later)) <= 7
    assert later[1] == list(range(7, 14))
    assert {n for each in later for n in each} == set(range(100))


def test_none_is_renewed_before_its_least_age_unless_its_basis_moves():
    rota, key = Rota(share=1, least_age=3, cycle=30), Key(60, None, "a")
    found = []
    for now, basis in ((0, 100), (1, 101), (2, 103), (4, 103), (5, 103)):
        rota.take_turn(Pace(now, float))
        found.append(rota.get(key, lambda now=now: now, [basis]))
    assert found == [0, 0, 2, 2, 5]


def test_a_desk_too_large_to_renew_still_shows_a_trade_and_a_crash_at_once():
    def books(size):
        held = {"a": size, "b": 1}
        return tuple(
            Portfolio(name, (Position("BTCUSDT", n),), free_margin=5e4) for name, n in held.items()
        )

    crash = Scenario("crash", 300, (Shock("BTCUSDT", -0.15),))
    replay = Replay(config(portfolios=books(1), scenarios=(crash,)), market := minutes(2))
    replay.advance_to(START)
    monitor, clock = replay.monitor, itertools.count().__next__  # each figure takes a second

    def losses(price):
        tape = Tape()
        for n in range(4):
            tape.trade(START + 1 + n / 10, price)
        quotes = {"BTCUSDT": tape.quote()}
        (result,) = monitor.snapshot(quotes, pace=Pace(0, clock)).horizons[0].scenarios
        return [result.losses[name].median / 0.15 for name in "ab"]

    price = market["BTCUSDT"].between(0, START).close[-1]
    assert losses(price) == pytest.approx([price, price])
    monitor.reconfigure(replace(monitor.config, portfolios=books(1.001)))
    assert losses(price) == pytest.approx([1.001 * price, price])
    assert losses(0.9 * price) == pytest.approx([0.9 * 1.001 * price, 0.9 * price])


def test_new_figures_that_may_wait_are_spread_over_turns_and_then_never_missing():
    rota, clock = Rota(share=9, least_age=3, cycle=30), itertools.count(0, 0.2).__next__
    made = []
    for now in range(7):
        rota.take_turn(Pace(now, clock))
        made.append(sum(rota.get_if_time(Key(60, None, n), lambda: 1) or 0 for n in range(5)))
    assert made == [2, 4, 5, 5, 5, 5, 5]
