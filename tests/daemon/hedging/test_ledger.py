import time

import msgspec
import pytest

from tailwatch.books.book import Book
from tailwatch.books.units import Split
from tailwatch.hedging.attribution import AwaitedOrder
from tailwatch.hedging.ledger import HedgeLedger, Observation, StoredLedger
from tailwatch.market.marks import Mark
from tailwatch.report.costs import TradingTerms
from tailwatch.report.proposals import HEDGE, LIFT, Proposal, ProposalData
from tailwatch.settings.books import Holding
from tailwatch_engine.core.times import DAY, HOUR, format_time

BTC, WAIT = "BTCUSDT", 12 * HOUR


class Desk:
    """Its ledger is stored and read back at every step, as if the daemon had restarted."""

    def __init__(self, size=0.0, key=BTC):
        self.ledger, self.size, self.time, self.count, self.key = HedgeLedger(), size, 1e9, 0, key

    def propose(self, quantity, kind=HEDGE, life=60, shown=False, key=None):
        self.count += 1
        expires, key = format_time(time.time() + life), key or f"k{self.count}"
        data = ProposalData("main", expires, [], key, True, None, [], [], "")
        proposal = Proposal(f"id{self.count}", format_time(time.time()), data, "delivered", kind)
        order = AwaitedOrder(self.key, 0, quantity, 100.0, 0.1, self.size)
        self.ledger.expect(proposal, key, [order], shown=shown)
        return self

    def trade(self, *changes, price=100.0, later=0, **book):
        for change in changes:
            self.size, self.time = self.size + change, self.time + later
            held = Book("push", (Holding(symbol=self.key, size=self.size),), **book)
            terms = TradingTerms(marks={BTC: Mark(0, price, funding_rate=1e-3, funding_hours=8)})
            self.ledger.observe(Observation(held, self.time, {self.key: price}, terms), WAIT)
            text = msgspec.json.encode(self.ledger.stored)
            self.ledger = HedgeLedger(msgspec.json.decode(text, type=StoredLedger))
        return self

    @property
    def held(self):
        return sum(self.ledger.held.values())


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
def test_whose_position_it_is_after_a_proposal_to_sell_five(start, changes, held):
    assert Desk(start).propose(-5).trade(*changes).held == held


@pytest.mark.parametrize(("change", "held"), [(-5, -5), (-2, 0)])
def test_after_its_expiry_only_its_very_size_is_taken_for_a_fill(change, held):
    assert Desk().propose(-5, life=-10).trade(0, change).held == held


def test_a_part_filled_while_the_daemon_was_down_is_found():
    assert Desk().propose(-5, life=-3600).trade(-2).held == -2


def test_a_netted_hedge_becomes_the_desks_own_after_the_wait():
    desk = Desk(10).propose(-5).trade(-5).trade(0, later=WAIT).trade(-10)
    assert (desk.held, desk.ledger.records({})[0].ending) == (0, "absorbed")


@pytest.mark.parametrize("shown", [False, True])
def test_a_release_lifts_our_part_and_the_result_is_gain_less_costs_and_funding(shown):
    desk = Desk(-4).propose(-5).trade(-5).trade(0, later=DAY)
    assert desk.ledger.result({BTC: 90}) == pytest.approx(50 - 0.5 + 1.5)
    desk.propose(5, LIFT, shown=shown).trade(5, price=80)
    hedge, release = desk.ledger.records({BTC: 1})
    assert (desk.held, desk.size, hedge.ending, release.filled_share) == (0, -4, "lifted", 1)
    assert (hedge.gain_usd, hedge.costs_usd, hedge.funding_usd) == pytest.approx((100, 1, -1.5))
    assert (hedge.result_usd, release.result_usd) == (pytest.approx(100.5), None)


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
def test_what_is_left_to_lift_after_a_release_of_five_beside_the_desks_own_short(changes, held):
    assert Desk(-20).propose(-5).trade(-5).propose(5, LIFT).trade(*changes).held == held


def test_an_inverse_hedge_gains_in_proportion_to_its_dollars():
    desk = Desk(key="inverse:BTCUSD").propose(-1_000).trade(-1_000)
    assert desk.ledger.records({desk.key: 90})[0].gain_usd == pytest.approx(100)


def test_the_same_positions_get_a_new_key_only_after_a_fill():
    desk = Desk().propose(-5, key="same")
    assert desk.ledger.key_for("same") == "same"
    desk.trade(-5).propose(5, LIFT).trade(5)
    assert desk.ledger.key_for("same") not in ("same", desk.ledger.key_for("other"))


def test_a_split_is_no_trade():
    desk = Desk().propose(-5).trade(-5).trade(-45, price=10, recent_splits={BTC: Split(0.1)})
    assert (desk.held, desk.ledger.records({BTC: 10})[0].gain_usd) == pytest.approx((-50, 0))


def test_it_is_bounded_and_repeats_are_one_record():
    desk = Desk()
    for _ in range(160):
        desk.propose(-1).trade(-1)
    for _ in range(3):
        desk.propose(-1, key="again")
    stored = desk.ledger.stored
    assert (desk.held, len(stored.fills), stored.records[-1].repeats) == (-160, 100, 2)
    assert len(stored.records) <= 151
