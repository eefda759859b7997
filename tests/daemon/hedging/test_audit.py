"""A position is held against executions, across restarts and restored backups."""

import dataclasses

import pytest

from tailwatch.books.book import Book
from tailwatch.hedging.life import Life
from tailwatch.report.proposals import LIFT
from tailwatch.settings.books import Holding
from tailwatch_engine.core.times import DAY
from tests.support.life import BTC, MAX_LAG, AccountDesk, Desk


def restored_after_a_lift_and_a_short_of_the_desks(short=-5):
    desk = AccountDesk().propose(-5).fill(-5)
    backup = desk.life
    return desk.propose(5, LIFT).fill(5).see(DAY).trade(short).restart(backup)


@pytest.mark.parametrize("short", [-5, -8])
def test_a_restored_backup_learns_that_its_hedge_was_lifted(short):
    desk = restored_after_a_lift_and_a_short_of_the_desks(short)
    assert not desk.see(executions={}).may_lift
    assert (desk.read().held, [each.ending for each in desk.records()]) == (0, ["lifted", None])


@pytest.mark.parametrize("missing", ["the oldest", "the lift"])
def test_across_a_gap_that_nothing_explains_the_hedge_is_left_to_the_desk(missing):
    desk = restored_after_a_lift_and_a_short_of_the_desks()
    hedge, _, short = desk.executions
    for _ in range(2):
        desk.read(since=short.time) if missing == "the oldest" else desk.read(rows=[hedge, short])
        assert not (desk.held and desk.may_lift)
        desk.now += MAX_LAG + 1
    assert (desk.held, desk.records()[0].ending) == (0, "unexplained")
    assert desk.life.audits[0].lost
    assert not desk.trade(5).life.audits[0].lost  # once the position is flat


def test_with_no_state_the_executions_give_what_is_held_and_what_it_has_made():
    desk = AccountDesk(3).propose(-5).fill(-2, -3).trade(-7, 6, price=90)
    desk.propose(1, LIFT).fill(1).trade(-4)
    known = desk.held, desk.records()[0].result_usd
    desk.restart(Life()).read()
    assert (desk.held, desk.records()[0].result_usd) == pytest.approx(known)
    assert known[0] == -2


@pytest.mark.parametrize("first", ["execution", "position"])
def test_a_fill_may_be_half_shown_in_the_very_first_report_after_its_proposal(first):
    desk = AccountDesk().propose(-5)
    row = desk.execute(-5, desk.link)
    if first == "execution":
        desk.sync.pushed([row])
        desk.size = 0
    desk.see().size = -5
    desk.read().see(2 * MAX_LAG).read()
    assert (desk.held, desk.may_lift, desk.life.last_stated(desk.now).traded) == (-5, True, -5)


@pytest.mark.parametrize("kind", [Desk, AccountDesk])
def test_a_trade_between_a_draft_and_its_proposal_is_the_desks(kind):
    desk = kind().propose(-5, meanwhile=-0.25).see(1)
    assert desk.held == 0
    assert desk.trade(-5).held == -5


@pytest.mark.parametrize(("is_ours", "held"), [(False, 0), (True, -2)])
def test_a_trade_before_the_executions_are_read_is_no_fill_once_ids_are_sent(is_ours, held):
    desk = AccountDesk().propose(-1).fill(-1).trade(1).see(3_600).see(1).see(1)
    desk.sync.logs = {}
    desk.propose(-5).trade(-2, link=desk.link * is_ours).read()
    assert desk.held == held


@pytest.mark.parametrize("source", ["file", "push"])
@pytest.mark.parametrize(("change", "held"), [(0, -5), (-3, 0)])
def test_a_stated_book_that_changed_unseen_loses_its_hedge(source, change, held):
    desk = Desk().propose(-5).trade(-5).restart(missed_pushes=source == "push" and bool(change))
    desk.source = source
    assert desk.trade(change).held == held


def test_an_exchange_that_lists_no_executions_leaves_inference_to_work():
    desk = AccountDesk().propose(-5)
    for change in (-5, -2):
        desk.execute(change)
        desk.read(rows=[])
    assert (desk.held, desk.may_lift) == (-5, True)
    desk.restart().read(rows=[]).see(2 * MAX_LAG).read(rows=[])
    assert (desk.held, desk.may_lift, desk.life.audits[0].lost) == (-5, True, 0)


def test_coins_that_are_moved_out_shrink_a_spot_hedge_and_are_no_gap():
    desk = AccountDesk(1, key="spot:BTCUSDT").propose(5).fill(5)
    desk.size = 4
    desk.read().see(2 * MAX_LAG).read()
    assert (desk.held, desk.may_lift) == (4, True)


def test_in_hedge_mode_each_execution_goes_to_its_leg():
    class TwoLegs(AccountDesk):
        long = 0

        def book(self, **more):
            legs = (Holding(symbol=BTC, size=n) for n in (self.long, self.size - self.long))
            return dataclasses.replace(super().book(**more), holdings=tuple(legs))

    desk = TwoLegs()
    desk.leg = -1
    desk.propose(-5).fill(-5)
    desk.long = 3
    desk.execute(4)
    desk.execute(-1, closes=True)
    desk.execute(2, closes=True)
    assert (desk.read().life.held, desk.may_lift) == ({(BTC, -1): -3}, True)


def test_a_book_says_when_a_position_is_ahead_of_its_executions():
    desk = AccountDesk().trade(1)
    (last,) = desk.executions

    def lacks(seq, time):
        row = type("Row", (), {"key": BTC, "seq": seq, "time": time})
        account = type("State", (), {"positions": [row]})
        return Book("account", account=account, executions=desk.sync.logs).lacks_executions(BTC)

    assert [lacks(last.seq + n, last.time + 9) for n in (0, 1)] == [False, True]
