"""Challengers against the daemon's own forecasts, as the live scoreboard scores them.

    python -m benchmarks.live_challengers DATA --symbols BTCUSDT,ETHUSDT --start 2025-10-01

Unlike in `analyze compare`, the default has its own margins, window and bars. The first symbol is
paired with each other, and the challengers are refitted every `--refit-every` horizons.
"""

import argparse
from pathlib import Path

import numpy as np

from tailwatch.cli.inputs import Source, load_study
from tailwatch.cli.options import Model
from tailwatch_engine import Replay, fit
from tailwatch_engine.research.backtest.var_tests import diebold_mariano
from tailwatch_engine.research.live.scoreboard import Challenger, Scoreboard, challenge


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--symbols", default="BTCUSDT,ETHUSDT")
    parser.add_argument("--models", default="gpcc-t,score-t,hmm,default,default-even,const-t")
    parser.add_argument("--horizon", default="1h")
    parser.add_argument("--start", required=True)
    parser.add_argument("--refit-every", type=int, default=100)
    arguments = parser.parse_args()

    first, *others = symbols = arguments.symbols.split(",")
    weights, source = ",".join(f"{s}=1" for s in symbols), Source(arguments.data, None, None)
    study = load_study(source, weights, arguments.horizon, Model.default, 256, "0.99")
    gains = {
        Challenger(model, (first, other), study.horizon): []
        for other in others
        for model in arguments.models.split(",")
    }
    scoreboard, latest = Scoreboard(gains), {}

    def fitter(request):
        latest["fit"] = fit(request)
        return latest["fit"]

    walk = Replay(study.config, study.bars, fitter=fitter).walk(*study.span(arguments.start, None))
    for count, forecast in enumerate(walk):
        scoreboard.observe(forecast, latest.get("fit"))
        while count and not count % arguments.refit_every and (job := scoreboard.next_job()):
            answer = challenge(job)
            scoreboard.accept(job, answer)
            gains[job.challenger] += answer.gains
            if answer.failure:
                print(f"{job.challenger}: {answer.failure}")
    for challenger, values in gains.items():
        p = diebold_mariano(np.array(values), np.zeros(len(values)))
        print(
            f"{'/'.join(challenger.pair):18}{challenger.model:15}{len(values):7,} rows  "
            f"{np.mean(values):+.4f}  p {'n/a' if p is None else format(p, '.3f')}"
        )


if __name__ == "__main__":
    main()
