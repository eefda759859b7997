"""What two pieces of our own code save over the libraries that could replace them.

    python -m benchmarks.libraries

The desk is that of `benchmarks.live` with ten assets. Times are CPU time on one core.
"""

import os
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.live import wide_market
from benchmarks.timing import in_turns
from tailwatch.metrics.exposition import Renderer
from tailwatch.simulator.synthetic import START
from tailwatch_engine import Replay
from tests.support.libraries import quantile_draws_with_numpy, render_with_prometheus_client
from tests.support.reports import report_of


def show(what, library, ours, theirs):
    print(f"{what}: {1e3 * ours:.1f} ms, and {1e3 * theirs:.1f} ms with {library}")


def main():
    market = wide_market(10)
    report = report_of(
        market,
        portfolios={"p": {"positions": [{"symbol": symbol, "size": 1} for symbol in market]}},
        scenarios={"s": {"shocks": {"BTCUSDT": "-15%"}}},
    )
    seconds = in_turns(
        50, lambda: Renderer().render(report), lambda: render_with_prometheus_client(report)
    )
    show("a scrape", "prometheus_client", *seconds)

    replay = Replay(report.config, market)
    replay.advance_to(START)

    def refresh():
        replay.monitor.snapshot(explore=False)

    def refresh_with_numpy():
        with mock.patch("tailwatch_engine.risk.measures.quantile_draws", quantile_draws_with_numpy):
            refresh()

    show("a snapshot", "numpy.quantile", *in_turns(50, refresh, refresh_with_numpy))


if __name__ == "__main__":
    main()
