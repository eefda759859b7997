"""False alarms and delays of the whole monitor, which must estimate its model, on hourly bars.

python -m benchmarks.alarm_budget
"""

from collections import Counter

import numpy as np

from tailwatch_engine import PairCopula, Replay
from tailwatch_engine.research.changes.segmentation import Segmenter
from tailwatch_engine.research.sample import FilteredSample
from tests.support.alarms import T_PAIR
from tests.support.markets import EPOCH, bars_of, config, market_of, t_draws

HISTORY, YEAR = 3_000, 8_760


def draw(seed, *stretches):
    rng = np.random.default_rng(seed)
    return market_of(np.hstack([copula.sample(count, rng) for copula, count in stretches]).T)


def alarms(market, horizons=(3600,)):
    """The first alarm of each incident, as soon as it opens."""
    replay = Replay(
        config(market, horizons=horizons, finest_bar=3600, pairs=None, pair_gauges=False),
        market,
    )
    seen = 0
    for _ in replay.walk(EPOCH + 3600 * HISTORY, next(iter(market.values())).end):
        incidents = replay.monitor.alarms().incidents
        yield from (incident.alarms[0] for incident in incidents[seen:])
        seen = len(incidents)


def false_alarms(name, years):
    counts = [Counter(str(alarm.kind) for alarm in year) for year in years]
    totals = [count.total() for count in counts]
    print(
        f"{name}: {np.mean(totals):.2f} a year:", totals, dict(sum(counts, Counter())), flush=True
    )


def delays(name, kind, before, after, trials):
    change, found = EPOCH + 3600 * (HISTORY + 50), []
    for seed in range(trials):
        market = draw(100 + seed, (before, HISTORY + 50), (after, 2_000))
        found.append(next((a for a in alarms(market) if a.kind == kind and a.time > change), None))
    hours = [(alarm.time - change) // 3600 if alarm else np.inf for alarm in found]
    names = (
        Counter(alarm and alarm.evidence["after"] for alarm in found)
        if kind == "family_change"
        else ""
    )
    print(f"{name}: median delay {np.median(hours)} bars, longest {max(hours)}", names, flush=True)


def ten_assets(seed):
    draws = t_draws(np.random.default_rng(seed), HISTORY + YEAR, 0.7 + 0.3 * np.eye(10))
    return {f"COIN{n}": bars_of(0.005 * column) for n, column in enumerate(draws.T)}


def main():
    gaussian, clayton, gumbel = (
        PairCopula.from_tau(n, T_PAIR.tau) for n in ("gaussian", "clayton", "gumbel")
    )
    false_alarms("One pair", (alarms(draw(seed, (T_PAIR, HISTORY + YEAR))) for seed in range(12)))
    false_alarms(
        "45 pairs, two horizons", (alarms(ten_assets(seed), (3600, 14_400)) for seed in range(6))
    )
    delays("ρ from 0.8 to 0.4", "dependence_shift", T_PAIR, PairCopula("student", (0.4, 5.0)), 60)
    delays("Gaussian to Clayton", "family_change", gaussian, clayton, 20)
    delays("t to Gumbel", "family_change", T_PAIR, gumbel, 20)
    for copula in (T_PAIR, gaussian, clayton):
        samples = (FilteredSample.of(draw(seed, (copula, 2_000))) for seed in range(100))
        uncut = sum(not Segmenter(*sample.uniforms.T).cuts() for sample in samples)
        print(f"Change analysis of a constant {copula.name}: no cut in {uncut} of 100", flush=True)


if __name__ == "__main__":
    main()
