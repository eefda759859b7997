"""Whose trade it is: by inference, and by the order's id."""

import pytest

from tailwatch.hedging.fills import Link, marked_key, read_link, write_link
from tailwatch.report.proposals import LIFT
from tests.support.life import AccountDesk, Desk

EITHER = pytest.mark.parametrize("desk", [Desk, AccountDesk])


@EITHER
@pytest.mark.parametrize(
    ("start", "changes", "held"),
    [
        (0, (-5,), -5),
        (0, (-2, -3), -5),
        (0, (-2,), -2),
        (-4, (-1, 1), 0),  # the desk sold, and bought back
        (-4, (1, -1), 0),
        (0, (-20,), 0),  # too large to be the fill
        (0, (-20, -5), -5),
        (0, (20, -5, -20), -5),
        (0, (-5, -2), -5),  # the desk's own short is not ours
        (0, (-5, -2, 2), -5),
        (0, (-5, 3), -2),  # it closes a part by hand
        (0, (-5, 3, -3), -2),
        (0, (-5, 5, -5), 0),  # or all, and then goes short itself
        (0, (-5, 8, -8), 0),
        (10, (-5,), 0),  # netted against its long, so there is nothing to lift
        (10, (-5, -10), -5),  # until it sells that long
        (10, (-5, -5, -5), 0),
    ],
)
def test_whose_position_it_is_after_a_proposal_to_sell_five(desk, start, changes, held):
    assert desk(start).propose(-5).trade(*changes).held == held


@EITHER
@pytest.mark.parametrize(("later", "change", "held"), [(70, -5, -5), (70, -2, 0), (700, -5, 0)])
def test_after_its_expiry_only_its_very_size_is_taken_for_a_fill(desk, later, change, held):
    assert desk().propose(-5).see(later).trade(change).held == held


def test_a_part_filled_while_the_daemon_was_down_is_found():
    desk = Desk().propose(-5).restart()
    desk.now += 3_600
    assert desk.trade(-2).held == -2


def test_executions_tell_a_fill_while_the_daemon_was_down_from_the_desks_later_sale():
    desk = AccountDesk().propose(-5).restart()
    desk.execute(-2)
    desk.now += 3_600
    desk.execute(-3)
    assert desk.read().held == -2


@EITHER
@pytest.mark.parametrize(
    ("changes", "held"),
    [
        ((2, 1), -2),
        ((2, -0.5, 1), -2),  # the desk sells between two parts
        ((-4, 2), -3),  # or before the first
        ((-4,), -5),
        ((9,), 0),  # it buys, in the same push as what may be the fill
    ],
)
def test_what_is_left_to_lift_after_a_lift_of_five_beside_the_desks_short(desk, changes, held):
    assert desk(-20).propose(-5).trade(-5).propose(5, LIFT).trade(*changes).held == held


def test_an_order_with_our_id_takes_the_place_of_what_was_inferred():
    desk = AccountDesk().propose(-5).trade(-4).fill(-1.5).trade(-3.5)
    assert (desk.held, desk.records()[0].filled_share) == (-1.5, 0.3)


def test_once_ids_are_sent_the_desks_trade_is_never_taken_for_a_hedge():
    desk = AccountDesk().propose(-1).fill(-1).propose(-5).trade(-5)
    assert (desk.held, desk.next_key()[0]) == (-1, desk.life.latest.key)


@pytest.mark.parametrize(("change", "held"), [(2, -5), (5, 0)])
def test_but_a_lift_of_the_very_size_may_be_sent_by_hand(change, held):
    assert AccountDesk(-20).propose(-5).fill(-5).propose(5, LIFT).trade(change).held == held


@pytest.mark.parametrize(("change", "held"), [(-2, 0), (-5, -5)])
def test_an_order_with_another_id_counts_only_if_it_is_of_the_very_size(change, held):
    assert AccountDesk().propose(-5).trade(change, link="a-bot-of-the-desks").held == held


@pytest.mark.parametrize("leg", [-1, 0, 1])
@pytest.mark.parametrize("is_lift", [False, True])
def test_an_id_says_what_it_is_for_and_leaves_room_to_number_the_tries(leg, is_lift):
    link = write_link(key := marked_key("0123456789abcdef" * 2, is_lift=is_lift), leg, 11)
    assert read_link(link) == read_link(link + "99") == Link(key, is_lift, leg)
    assert len(link + "99") == 36
    assert read_link(write_link("0123456789abcdef" * 2, leg, 0)) is None  # that of a pushed book
