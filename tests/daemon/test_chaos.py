"""After any mix of faults, the daemon has stored what a run with none would have."""

from collections import Counter

from tests.support import chaos


async def test_bars_forecasts_and_alarms_equal_those_of_a_clean_run(tmp_path):
    assert {kind for _, kind, _ in chaos.clean_run()[1]} >= {"dependence_shift", "risk_surge"}
    first, met = await chaos.first_start(tmp_path), Counter()
    for seed in range(5):
        (folder := tmp_path / str(seed)).mkdir()
        met += await chaos.run(seed, first, folder)
    assert met.keys() == {*chaos.Havoc.KINDS, "kill"}
