"""The state machine: what is due when, and under which key."""

import random

import pytest

from tailwatch.hedging.fills import marked_key, write_link
from tailwatch.hedging.life import Life
from tailwatch.report.proposals import HEDGE, LIFT
from tests.support.life import FEE, HEDGING, AccountDesk, Desk

HOLD = HEDGING.hold + 0.1


def test_a_breach_must_last_and_an_unknown_figure_does_not_end_it():
    desk = Desk().see(HOLD - 1)
    assert desk.due is None
    desk.use = None
    assert desk.see(1).due == HEDGE
    desk.use = 0.9
    assert desk.see().due is None


@pytest.mark.parametrize(("use", "later", "status"), [(0.9, 1, "withdrawn"), (2, 60, "expired")])
def test_a_proposal_is_sent_until_it_expires_or_the_limit_mends(use, later, status):
    desk = Desk().propose(-5, status="pending")
    assert (desk.restart().due, desk.see().due) == (None, "send")
    desk.use = use
    assert (desk.see(later).due, desk.records()[0].status) == (None, status)


@pytest.mark.parametrize(
    ("changes", "whole"),
    [((-5,), True), ((-2, -2.9), True), ((-3,), False), ((-9,), False), ((2, -7), False)],
)
def test_the_next_proposal_waits_for_the_expiry_unless_nothing_else_explains_a_fill(changes, whole):
    desk = Desk(10).propose(-5).trade(*changes)
    assert (desk.due, desk.see(HOLD).due == HEDGE, desk.see(52).due) == (None, whole, HEDGE)


def test_it_stays_open_until_sure_positions_have_been_seen_after_its_expiry():
    desk = Desk().propose(-5).see(100, unsure="the stream is down")
    assert (desk.due, desk.see().due) == (None, HEDGE)


def test_a_clock_that_is_set_back_holds_nothing_up():
    assert Desk().propose(-5).see(-3_600).see(63).due == HEDGE


@pytest.mark.parametrize(
    ("changes", "desk", "repeats"),
    [
        ((), Desk, True),
        ((1, 1), Desk, True),
        ((-0.1,), Desk, True),
        ((-0.1,), AccountDesk, False),
        ((-2,), Desk, False),
        ((10, -5), Desk, False),  # the desk bought, and then the fill came
    ],
)
def test_the_key_is_repeated_until_a_fill_shows(changes, desk, repeats):
    desk = desk(10).propose(-5).trade(*changes).see(63)
    assert (desk.next_key(made_from="other positions")[0] == desk.life.latest.key) == repeats


@pytest.mark.parametrize(("changes", "repeats"), [((), False), ((0.1, -0.1), True)])
def test_a_new_version_gives_a_new_key_only_on_the_very_same_positions(changes, repeats):
    desk = Desk(10).propose(-5).trade(*changes)
    desk.label = "2"
    assert (desk.next_key(made_from="version 2")[0] == desk.life.latest.key) == repeats


def test_the_same_positions_get_a_new_key_after_each_fill():
    desk, keys = Desk(), set()
    for _ in range(3):
        keys.add(desk.propose(-5).life.latest.key)
        desk.trade(-5).propose(5, LIFT, made_from="hedged").trade(5)
    assert len(keys) == 3


def test_an_account_leaves_a_key_that_the_receiver_took_once_its_breach_is_over():
    desk = AccountDesk().propose(-5)
    desk.use = 0.5
    assert desk.see(63).next_key()[0] != desk.life.latest.key


def test_a_replicas_fill_withdraws_our_proposal_and_holds_up_the_next_while_more_may_come():
    desk = AccountDesk().propose(-5, status="pending").see(30)
    theirs = marked_key("f" * 32, is_lift=False)
    desk.trade(-2, link=write_link(theirs, 0, 0))
    assert (desk.held, desk.life.latest.proposal.status) == (-2, "withdrawn")
    assert (desk.see(40).due, desk.see(23).due) == (None, HEDGE)
    assert desk.life.last_filled(desk.now) == theirs


def test_two_lives_of_one_account_are_joined_with_both_hedges():
    one, other = (Desk(-start).propose(-n, made_from=n).trade(-n) for start, n in ((0, 5), (5, 2)))
    other.restart(other.life.joined(one.life)).see()
    assert (other.held, len(other.records())) == (-7, 2)


class Truth:
    """The rule of docs/how-to/hedging.md, applied to every trade in its true order."""

    def __init__(self):
        self.position = self.hedge = self.cash = 0.0

    def trade(self, change, price, *, is_ours):
        self.position = round(self.position + change, 9)
        if not is_ours:  # the desk's own part goes first
            change = max(self.hedge, min(self.position, 0)) - self.hedge
        self.hedge = round(self.hedge + change, 9)
        self.cash -= change * price + FEE * abs(change)


@pytest.mark.parametrize("seed", range(12))
def test_events_that_are_late_repeated_and_out_of_order_never_make_the_desks_position_ours(seed):
    """The desk is short, and so is the hedge. Backups are restored, and state is lost."""
    rng, desk, truth = random.Random(seed), AccountDesk(), Truth()
    undelivered, backups, states, open_until, left = [], [], [(0.0, 0.0)], 0.0, 0.0

    lifts = []

    def trade(change, link=""):
        desk.price = rng.uniform(90, 110)
        undelivered.append(desk.execute(change, link))
        truth.trade(change, desk.price, is_ours=bool(link))
        states.append((truth.position, truth.hedge))

    def show(state):
        """A position that is late, with whichever executions have come."""
        now, desk.size = desk.size, state[0]
        desk.see(rng.uniform(0, 3))
        desk.size = now
        assert not desk.may_lift or abs(desk.held) <= abs(state[1]) + 1e-9

    def settle():
        undelivered.clear()
        del states[:-1]
        desk.read()
        assert (desk.held, desk.may_lift) == (pytest.approx(truth.hedge), True)

    desk.propose(-1)
    trade(-1, desk.link)
    settle()
    for _ in range(150):
        event, size = rng.random(), round(rng.uniform(0.1, 5), 6)
        if event < 0.2:
            change = rng.choice((-size, min(size, -truth.position))) or -size
            # One of a lift's very size is taken for that lift, sent by hand.
            trade(-size if any(0.97 < change / each < 1.03 for each in lifts) else change)
        elif event < 0.35 and left and desk.now < open_until:
            part = min(rng.choice((left, round(left * rng.random(), 6))), -truth.hedge)
            left = round(left - part, 6)
            trade(part, desk.link) if part else None
        elif event < 0.6 and desk.executions:
            row = rng.choice(undelivered or desk.executions)
            desk.sync.pushed([row, rng.choice(desk.executions)])
        elif event < 0.85:
            del states[: rng.randrange(len(states))]
            show(states[0])
            assert not (desk.due and left and abs(left) > 0.5 and desk.now < open_until)
        elif event < 0.95:
            settle()
            backups.append(desk.life)
            if desk.see(rng.choice((0, 63))).due:
                left = -desk.held if desk.held and rng.random() < 0.5 else -size
                desk.propose(left, LIFT if left > 0 else HEDGE, made_from=desk.now)
                open_until = desk.now + 60
                lifts += [left] * (left > 0)
        else:
            left = 0.0
            desk.restart(rng.choice((desk.life, Life(), *backups))).see(executions={})
            assert not (desk.held and desk.may_lift)
            settle()
    settle()
    made = sum(ledger.result(desk.price) for ledger in desk.life.ledgers)
    assert made == pytest.approx(truth.cash + truth.hedge * desk.price)
