"""GPCC's cost, its posterior against brute force, and its distance to the true model.

python -m benchmarks.gpcc [cost] [posterior] [distance]
"""

import sys
import time

import numpy as np

from tailwatch_engine.research.challengers.gpcc import fit_gpcc
from tailwatch_engine.research.challengers.rows import CopulaPath
from tailwatch_engine.research.challengers.trials import Trial, attempt
from tests.support.brute_force import errors
from tests.support.waves import waves

FAMILIES = ("gaussian", "student", "sjc")
MODELS = ("gpcc-gaussian", "gpcc-t", "gpcc-sjc", "default", "hmm", "tvc", "dsjc", "const-t")


def timed(work, *arguments, **options):
    began = time.process_time()
    return work(*arguments, **options), time.process_time() - began


def cost():
    """CPU seconds. The series is the same wave at each length, sampled more finely."""
    for family in FAMILIES:
        for count in (100, 1_000, 4_000, 16_000):
            series = [waves(family, 1_001, seed).rows for seed in range(-(-count // 1_000))]
            u, v = (np.column_stack([getattr(r, n) for r in series]).ravel() for n in "uv")
            times = np.arange(count + 1.0)[:, None]
            model, cold = timed(fit_gpcc, family, u[:count], v[:count], times[:-1], ahead=1)
            _, row = timed(model.update, u[count:][:1], v[count:][:1], times[-1:])
            priors, slid = [p.prior for p in model.posteriors], slice(1, count + 1)
            _, warm = timed(fit_gpcc, family, u[slid], v[slid], times[slid], priors=priors)
            if count > 100:  # the first only loads the kernels
                print(
                    f"{family:9}{count:7,} rows: fit {cold:.2f} s, "
                    f"again with its kernels {warm:.3f} s, one more row {1000 * row:.1f} ms"
                )


def posterior():
    for family in FAMILIES:
        found = [errors(family, 200_000, seed) for seed in range(5)]
        worst = {name: max(vars(e)[name] for e in found) for name in vars(found[0])}
        print(f"{family:9}", ", ".join(f"{name} {value:.3f}" for name, value in worst.items()))


def distance(count=5_000, window=1_000, stride=400):
    """The mean of ln(true density / predicted), which estimates the Kullback-Leibler divergence."""
    for family in FAMILIES:
        series = waves(family, count)
        truth = series.log_density[window:]
        print(f"{family}: the true model scores {truth.mean():.3f}")
        for model in MODELS:
            attempts = [
                attempt(Trial(model, series.rows[cut - window : cut + stride], window, stride))
                for cut in range(window, count, stride)
            ]
            if failures := [each.failure for each in attempts if each.failure]:
                print(f"  {model:14} {len(failures)} fits failed: {failures[0]}")
                continue
            path = CopulaPath.joined([each.path for each in attempts])
            gaps, cover = truth - path.log_density, ""
            if path.rho_low is not None and "rho" in series.truth:
                rho = series.truth["rho"][window:]
                cover = (
                    f", band holds ρ {np.mean((path.rho_low < rho) & (rho < path.rho_high)):.0%}"
                )
            print(f"  {model:14} {gaps.mean():.4f} ± {gaps.std() / len(gaps) ** 0.5:.4f}{cover}")


if __name__ == "__main__":
    parts = {"cost": cost, "posterior": posterior, "distance": distance}
    for name in sys.argv[1:] or parts:
        parts[name]()
