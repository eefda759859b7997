"""A few seeds of each chaos run. `benchmarks/chaos.py` runs many more."""

from collections import Counter

from tests.support import chaos, desk_chaos
from tests.support.margin_chaos import MODES, MarginTrader


async def test_bars_forecasts_and_alarms_equal_those_of_a_clean_run(tmp_path):
    assert {kind for _, kind, _ in chaos.clean_run()[1]} >= {"dependence_shift", "risk_surge"}
    first, met = await chaos.first_start(tmp_path), Counter()
    for seed in range(5):
        (folder := tmp_path / str(seed)).mkdir()
        met += await chaos.run(seed, first, folder)
    assert met.keys() == {*chaos.FaultInjector.KINDS, "kill"}


async def test_a_trading_desk_is_shown_truly_and_never_hedged_wrongly(tmp_path, monkeypatch):
    # Beside other tests, the daemon cannot meet its own deadlines on the benchmark's fast clock.
    monkeypatch.setattr(desk_chaos, "HASTE", 5)
    first = await desk_chaos.first_start(tmp_path)
    kinds = [*desk_chaos.FaultInjector.KINDS, *MarginTrader.KINDS]
    met = Counter()
    for seed in range(3):  # one at a time, since their exchanges would share this event loop
        met += await desk_chaos.run(seed, first, tmp_path / str(seed), kinds[seed::3])
    assert met.keys() >= {
        *kinds,
        *desk_chaos.MISHAPS,
        *(f"sure figures checked: {mode}" for mode in MODES),
        *("futures delivered", "options delivered", "option books' stress checked"),
        *("proposals accepted", "sure books checked", "trades"),
    }
