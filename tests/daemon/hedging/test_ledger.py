"""What a hedge has made."""

import pytest

from tailwatch.books.units import Split
from tailwatch.hedging.records import with_results
from tailwatch.report.proposals import LIFT
from tailwatch_engine.core.times import DAY
from tests.support.life import BTC, HEDGING, AccountDesk, Desk


def test_a_netted_hedge_becomes_the_desks_own_after_the_wait():
    desk = Desk(10).propose(-5).trade(-5).see(HEDGING.wait).trade(-10)
    assert (desk.held, desk.records()[0].ending) == (0, "absorbed")


@pytest.mark.parametrize("status", ["delivered", "not_posted"])
def test_a_lift_closes_our_part_and_the_result_is_gain_less_costs_and_funding(status):
    desk = Desk(-4).propose(-5).trade(-5).see(DAY)
    assert desk.life.ledgers[0].result(90) == pytest.approx(50 - 0.5 + 1.5)
    desk.price = 80
    hedge, lift = desk.propose(5, LIFT, status).trade(5).records(1)
    assert (desk.held, desk.size, hedge.ending, lift.filled_share) == (0, -4, "lifted", 1)
    assert (hedge.gain_usd, hedge.costs_usd, hedge.funding_usd) == pytest.approx((100, 1, -1.5))
    assert (hedge.result_usd, lift.result_usd) == (pytest.approx(100.5), None)


def test_a_stated_hedge_has_bybits_prices_and_fees_and_its_share_of_the_funding():
    desk = AccountDesk(-15).propose(-5).fill(-2, price=101).fill(-3, price=99).see(DAY)
    desk.execute(0, fee=-8, funded=20)
    hedge, _ = desk.read().propose(5, LIFT).fill(5, price=80).records()
    assert (hedge.gain_usd, hedge.costs_usd, hedge.funding_usd) == pytest.approx((99, 1, -2))


def test_an_inverse_hedge_gains_in_proportion_to_its_dollars():
    desk = AccountDesk(key="inverse:BTCUSD").propose(-3_000).fill(-1_000).fill(-2_000, price=120)
    assert desk.records(90)[0].gain_usd == pytest.approx(100 + 500)


def test_a_held_hedge_with_no_price_has_no_result():
    life = Desk().propose(-5).trade(-5).life
    assert with_results(life.records, life.ledgers, {})[0].result_usd is None


def test_a_split_is_no_trade():
    desk = Desk().propose(-5).trade(-5).trade(-45, price=10, recent_splits={BTC: Split(0.1)})
    assert (desk.held, desk.records()[0].gain_usd) == pytest.approx((-50, 0))


def test_it_is_bounded_and_repeats_are_one_record():
    desk = Desk()
    for step in range(160):
        desk.propose(-1).trade(-1, price=100 + step)
    for _ in range(3):
        desk.propose(-1)
    (ledger,), records = desk.life.ledgers, desk.life.records
    assert (desk.held, len(ledger.fills), records[-1].repeats) == (-160, 100, 2)
    assert ledger.result(259) == pytest.approx(-sum(range(160)) - 16)
    assert len(records) <= 151
