"""Our detector of a dependence shift beside river's, at one false-alarm rate.

    python -m benchmarks.alarm_delay

All see the same pairs of scores from a t copula (ρ = 0.8, ν = 5), whose ρ then falls to 0.4. The
peers take one number a step, so each is tried on three, and its threshold is tuned on the stream
with no change until it raises no more false alarms than ours did.
"""

import numpy as np
from river import drift

from tailwatch_engine import MonitorConfig, PairCopula
from tailwatch_engine.alarms.kinds import Budget, Kind
from tailwatch_engine.alarms.shift import ShiftDetector
from tests.support.alarms import PAIR, PAIR_COPULA, T_PAIR, alarms_of, pair_scores

YEARS, TRIALS, BEFORE, AFTER = 30, 200, 1_000, 1_000
FEATURES = {
    "product": lambda x, y: x * y,
    "absolute gap": lambda x, y: abs(x - y),
    "squared gap": lambda x, y: (x - y) ** 2,
}
# Each takes a strictness from 0 to 1.
PEERS = {
    "ADWIN": lambda s: drift.ADWIN(delta=10 ** (-40 * s), clock=4),
    "Page-Hinkley": lambda s: drift.PageHinkley(threshold=10 ** (3 * s)),
    "Page-Hinkley, slack 0.2": lambda s: drift.PageHinkley(threshold=10 ** (3 * s), delta=0.2),
}


def our_alarms(scores):
    threshold = Budget(MonitorConfig.false_alarms_per_year, 3600).steps_between(
        Kind.DEPENDENCE_SHIFT, 1
    )
    detector = ShiftDetector(3600, PAIR, threshold, PAIR_COPULA, scores[:BEFORE])
    return (BEFORE + alarm.time for alarm in alarms_of(detector, scores[BEFORE:]))


def peer_alarms(detector, values):
    for time, value in enumerate(values.tolist(), 1):
        detector.update(value)
        if detector.drift_detected and time > BEFORE:
            yield time


def tune(peer, values, allowed):
    lax, strict = 0.0, 1.0
    for _ in range(9):
        middle = (lax + strict) / 2
        too_many = any(
            count >= allowed for count, _ in enumerate(peer_alarms(peer(middle), values))
        )
        lax, strict = (middle, strict) if too_many else (lax, middle)
    return strict


def report(name, false_alarms, alarm_streams):
    delays = [next(times, BEFORE + AFTER) - BEFORE for times in alarm_streams]
    figures = false_alarms / YEARS, np.median(delays), np.mean(delays)
    print("{:45} {:19.2f} {:13.1f} {:11.1f}".format(name, *figures), flush=True)


def main():
    rng, fallen = np.random.default_rng(0), PairCopula("student", (0.4, 5.0))
    calm = pair_scores(rng, (T_PAIR, BEFORE + YEARS * 8_760))
    trials = [pair_scores(rng, (T_PAIR, BEFORE), (fallen, AFTER)) for _ in range(TRIALS)]
    allowed = len(list(our_alarms(calm)))
    print(f"{'Detector':45} False alarms a year  Median delay  Mean delay")
    report("Tailwatch", allowed, map(our_alarms, trials))
    for name, peer in PEERS.items():
        for label, feature in FEATURES.items():
            strictness = tune(peer, feature(*calm.T), allowed)
            count = len(list(peer_alarms(peer(strictness), feature(*calm.T))))
            report(
                f"{name}, on the {label}",
                count,
                (peer_alarms(peer(strictness), feature(*t.T)) for t in trials),
            )


if __name__ == "__main__":
    main()
