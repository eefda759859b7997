import numpy as np
import pytest

from tailwatch_engine import InputError, MonitorConfig
from tailwatch_engine.research.allocation.rebalancing import Ledger
from tailwatch_engine.research.allocation.study import AllocationRules, study_allocation
from tests.support.markets import BOOK, EPOCH, bars_of, t_draws

CONFIG = MonitorConfig(
    symbols=tuple(BOOK), portfolios=(), confidences=(0.95,), finest_bar=3600, pairs=(), draws=4096
)
RETURNS = t_draws(np.random.default_rng(0), 3_000, np.eye(3)) * [0.002, 0.004, 0.004]
START, END = EPOCH + 2_900 * 3600, EPOCH + 2_960 * 3600


def studied(returns=RETURNS, **rules):
    bars = {symbol: bars_of(column) for symbol, column in zip(BOOK, returns.T, strict=True)}
    return study_allocation(CONFIG, bars, AllocationRules(rebalance=20, **rules), START, END)


def test_it_recovers_the_weights_of_a_simulation_and_reads_nothing_later():
    study = studied()
    best = study.allocations["least_cvar"]
    assert list(best.weights.values()) == pytest.approx([4 / 6, 1 / 6, 1 / 6], abs=0.07)
    assert best.cvar == min(each.cvar for each in study.allocations.values())
    assert (np.diff([(p.cvar, p.expected_return) for p in study.frontier], axis=0) > 0).all()
    assert (study.walk.rebalances, len(study.walk.times)) == (3, 61)
    later = studied(np.vstack((RETURNS[:2_930], 5 * RETURNS[2_930:, ::-1])))
    assert "least_cvar" in study.walk.records
    for name, record in study.walk.records.items():
        same = record.wealth == later.walk.records[name].wealth
        assert same.tolist() == [True] * 31 + [False] * 30


def test_a_target_out_of_reach_is_refused():
    with pytest.raises(InputError, match="out of reach"):
        studied(target_return=1e3)


def test_a_ledger_drifts_and_pays_for_what_it_trades():
    ledger, half = Ledger(2, cost=0.01), np.full(2, 0.5)
    ledger.rebalance(half, np.array([10.0, 10.0]))
    ledger.mark(np.array([30.0, 10.0]))
    ledger.rebalance(half, np.array([30.0, 10.0]))
    ledger.mark(np.array([15.0, 10.0]))
    record = ledger.record(0.5, 365)
    assert record.wealth == pytest.approx([1, 1.98, 1.98 * 0.995 * 0.75])
    assert (record.turnover, record.cost) == pytest.approx((1.5, 0.015))
    assert record.max_drawdown == pytest.approx(record.cvar) == 1 - 0.995 * 0.75
    assert ledger.record(0.95, 365).cvar is None
