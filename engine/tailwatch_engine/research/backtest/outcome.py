"""Whether forecasts have passed: one rule for all of their tests together.

Of many tests, one is often under 0.05 by chance, so they share that level (Bonferroni). With years
of outcomes a harmless error is significant too, so a fault must also be large.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from tailwatch_engine.core.numeric import Floats, Ints
from tailwatch_engine.research.backtest import var_tests

Result = Literal["passed", "failed", "too_short"]

LEVEL, TESTS_A_CONFIDENCE = 0.05, 3
# What is large: breaches over or under their promise by this factor, so much likelier after another
# one, and losses over or under CVaR by this factor.
RATE_FACTOR, CLUSTER_FACTOR, CVAR_FACTOR = 1.25, 2.0, 1.1
FEWEST_EXPECTED = 5  # breaches, at the highest confidence
FEWEST_TO_FAIL = 100  # outcomes; fewer may be only one bad hour

RULE = (
    "At each confidence, three things are tested: the rate of breaches, their clustering, and "
    f"CVaR. With {FEWEST_TO_FAIL} outcomes or more, the model fails if a p-value is under {LEVEL} "
    "divided by the number of tests, and that fault is large: a rate wrong by a factor of "
    f"{RATE_FACTOR}, a breach {CLUSTER_FACTOR:g} times as likely after another, or a CVaR wrong by "
    f"a factor of {CVAR_FACTOR}. Otherwise it passes, once {FEWEST_EXPECTED} breaches are expected "
    "at the highest confidence."
)


@dataclass(frozen=True)
class Outcome:
    result: Result
    reason: str

    def __str__(self) -> str:
        verb = "had too few outcomes to be judged" if self.result == "too_short" else self.result
        return f"The model {verb}: {self.reason}."


def outcome_of(
    times: Ints, losses: Floats, figures: Floats, confidences: Sequence[float], horizon: int
) -> Outcome:
    """`figures` are VaR and CVaR, with the shape (2, confidences, forecasts)."""
    kept = _without_overlaps(times, horizon)
    least_p, count = LEVEL / (TESTS_A_CONFIDENCE * len(confidences)), len(kept)
    if not count:
        return Outcome("too_short", "no forecast's horizon has ended")
    losses, figures = losses[kept], figures[:, :, kept]
    faults = [
        fault
        for index, confidence in enumerate(confidences)
        for fault in _large_faults(losses, figures[0, index], figures[1, index], confidence)
    ]
    if faults and count >= FEWEST_TO_FAIL and min(faults)[0] < least_p:
        return Outcome("failed", min(faults)[1])
    highest = max(confidences)
    if count < (needed := round(FEWEST_EXPECTED / (1 - highest))):
        return Outcome("too_short", f"{highest * 100:g}% VaR needs {needed:,}, and had {count:,}")
    breaches = losses > figures[0, confidences.index(highest)]
    rate = _rate(int(breaches.sum()), count, highest)
    return Outcome("passed", f"{rate}, and no test found a large fault")


def _without_overlaps(times: Ints, horizon: int) -> list[int]:
    """The tests need outcomes that are independent."""
    kept: list[int] = []
    for index, time in enumerate(times):
        if not kept or time >= times[kept[-1]] + horizon:
            kept.append(index)
    return kept


def _large_faults(
    losses: Floats, var: Floats, cvar: Floats, confidence: float
) -> Iterator[tuple[float, str]]:
    """Each with its p-value."""
    breaches, tail, level = losses > var, 1 - confidence, f"{confidence * 100:g}%"
    rate = float(breaches.mean())
    if not 1 / RATE_FACTOR <= rate / tail <= RATE_FACTOR:
        yield var_tests.kupiec(breaches, tail), _rate(int(breaches.sum()), len(losses), confidence)
    if (p := var_tests.christoffersen(breaches)) is not None:
        again = float(breaches[1:][breaches[:-1]].mean())
        if again > CLUSTER_FACTOR * rate:
            yield p, f"{again:.0%} of the breaches of {level} VaR were followed at once by another"
    ratios = var_tests.tail_ratios(losses, var, cvar)
    ratio = float(ratios.mean()) if len(ratios) else 1.0
    is_large = not 1 / CVAR_FACTOR <= ratio <= CVAR_FACTOR
    if is_large and (p := var_tests.shortfall_test(ratios)) is not None:  # the bootstrap is slow
        yield p, f"losses beyond {level} VaR averaged {ratio:.2f} times their CVaR"


def _rate(breaches: int, count: int, confidence: float) -> str:
    expected = count * (1 - confidence)
    return (
        f"{confidence * 100:g}% VaR was broken in {breaches:,} of {count:,} outcomes, where about "
        f"{expected:,.{int(expected < 10)}f} should be"
    )
