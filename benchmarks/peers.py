"""Tailwatch beside its peers, in one run, on one core, on real prices.

    python -m benchmarks.peers [step command bare fit vine error frames]

Times are CPU seconds with the kernels already compiled. To add a row, write a function that yields
`Row`s, and name it in `PARTS`.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import asyncio
import json
from dataclasses import dataclass, replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pymgarch
import pyvinecopulib as pv
from pybit._websocket_stream import _V5WebSocketManager

from benchmarks.timing import (
    TEN_MAJORS,
    backtest_seconds,
    chosen,
    cpu_seconds,
    folder,
    in_turns,
    prices,
)
from tailwatch.bybit.rest import Rest
from tailwatch.cli.output import Table, show
from tailwatch.market.feed import Feed
from tailwatch_engine import MonitorConfig, Portfolio, Replay, fit
from tailwatch_engine.core.times import HOUR, format_time
from tailwatch_engine.data.history import History
from tailwatch_engine.model.fitting import FitRequest, ModelSpec
from tailwatch_engine.risk import sampling
from tailwatch_engine.risk.draws import Draws, shared_draws
from tailwatch_engine.risk.measures import measure

DRAWS, ROWS, CONFIDENCE = 100_000, 5_000, 0.99
WEIGHTS = np.full(10, 0.1)
STEPS = 256  # one whole interval between refits


@dataclass(frozen=True)
class Row:
    """Less is better, for both. `reach` and `aim` are for the peer's figure over ours."""

    work: str
    peer: str
    ours: float
    theirs: float
    reach: float | None = None
    aim: float | None = None
    form: str = "{:,.1f} ms"
    scale: float = 1e3

    def cells(self):
        ratio, verdict = self.theirs / self.ours, ""
        if self.reach:
            met = "aim" if ratio >= self.aim else "reach" if ratio >= self.reach else "MISSED"
            verdict = f"{met}: {self.reach:.3g}, {self.aim:.3g}"
        figures = (self.form.format(self.scale * each) for each in (self.ours, self.theirs))
        return [self.work, self.peer, *figures, f"{ratio:.3g}", verdict]


@cache
def end():
    return min(bars.end for bars in prices(TEN_MAJORS).values())


@cache
def request(model="default"):
    market = prices(TEN_MAJORS)
    symbols, start = tuple(sorted(market)), end() - (ROWS + 1) * HOUR
    history = History(symbols, HOUR, ROWS + 1)
    for symbol, bars in market.items():
        history.add(symbol, bars.between(start, end()), end())
    return FitRequest(ModelSpec(model), HOUR, symbols, history.panel(symbols, start, end()))


def percent_returns():
    return 100 * np.diff(np.log(request().panel.prices[:, :, 2]), axis=0)


def fit_peer():
    marginals = pymgarch.UnivariateSpec(dist="t")
    return pymgarch.CopulaGARCH("t").fit(percent_returns(), marginals, compute_se=False)


def config(pair_gauges=False):
    book = Portfolio.of_weights(dict(zip(request().symbols, WEIGHTS, strict=True)))
    return MonitorConfig(
        symbols=request().symbols,
        portfolios=(book,),
        finest_bar=HOUR,
        draws=DRAWS,
        pair_gauges=pair_gauges,
    )


class MonitorDriver:
    """The whole monitor, alarms included, given one more bar of each symbol at each call."""

    def __init__(self, settings, steps):
        self.replay, self.time = Replay(settings, prices(TEN_MAJORS)), end() - (steps + 8) * HOUR
        for _ in range(8):  # the first fit, and then the kernels that only a step needs
            self()

    def __call__(self):
        self.time += HOUR
        (forecast,) = self.replay.advance_to(self.time)
        if not forecast.portfolios[0].measures:
            raise SystemExit(f"no figures: {forecast.portfolios[0].missing}")


def tail_figures(losses):
    cut = int(CONFIDENCE * len(losses))
    worst = np.partition(losses, cut)[cut:]
    return worst[0], worst.mean()


@cache
def peers_step():
    """The peer is spared its refits. It cannot simulate from a filtered state, so the two add."""
    peer, returns = fit_peer(), percent_returns()

    def theirs():
        peer.filter(returns)
        tail_figures(-np.expm1(peer.simulate(1, DRAWS, 0)["returns"][0] / 100) @ WEIGHTS)

    return theirs


def command():
    """A year's `tailwatch backtest` by the wall clock, on every core, over its forecasts."""
    weights, hours = ",".join(f"{symbol}=0.1" for symbol in request().symbols), 8_760
    span = format_time(end() - hours * HOUR), format_time(end())
    (theirs,) = in_turns(2, peers_step())
    wall, _ = backtest_seconds(TEN_MAJORS, weights, *span, "--draws", str(DRAWS))
    yield Row("A bar of the whole command", "pymgarch", wall / hours, theirs, 100, 300)


def step():
    theirs = peers_step()

    def both(settings):
        ours, spent = MonitorDriver(settings, STEPS), []
        fits = ours.replay.monitor.fit_status(HOUR).successes
        for _ in range(4):
            spent.append((sum(cpu_seconds(ours) for _ in range(STEPS // 4)), cpu_seconds(theirs)))
        if ours.replay.monitor.fit_status(HOUR).successes == fits:
            raise SystemExit("no refit fell within the steps")
        return np.mean(spent, axis=0) / [STEPS // 4, 1]

    yield Row("A bar to VaR, with refits", "pymgarch", *both(config()), 100, 300)
    yield Row("  and 45 pairs' gauges", "pymgarch", *both(config(pair_gauges=True)))


def bare():
    """The floor uses the engine's own look-up, which is far faster than NumPy's would be."""
    distribution, ours = fit(request()).model.distribution(), MonitorDriver(config(), 101)
    white = shared_draws(DRAWS, 10, 0).spherical(distribution.copula.nu, 0)
    factor, weights = distribution.copula.factor.astype(np.float32), WEIGHTS.astype(np.float32)
    table = sampling.move_table(distribution)

    def floor():
        tail_figures(-weights @ sampling.look_up(factor @ white, table))

    yield Row("The same, without refits", "bare arrays", *in_turns(100, ours, floor), 1 / 3, 2 / 3)


def fitting():
    gauged = replace(request(), spec=config(pair_gauges=True).spec)
    ours, whole, theirs = in_turns(1, lambda: fit(request()), lambda: fit(gauged), fit_peer)
    yield Row("Fit 10 assets, 5,000 rows", "pymgarch", ours, theirs, 5, 20)
    yield Row("  and 45 pairs' gauges", "pymgarch", whole, theirs)


def as_peer(vine):
    """The same trees and pairs. It lacks the symmetrised Joe-Clayton, and gets the plain one."""
    structure, size = vine.structure, len(vine.structure.order)
    order, edges = structure.order[::-1], []
    owners = dict(enumerate(range(size)))  # the column whose probability each slot holds
    for own, partner, own_out, partner_out in structure.slots.tolist():
        owners[own_out], owners[partner_out] = owners[own], owners[partner]
        edges.append(owners[partner] + 1)

    def bicop(pair):
        family, values = pair.family, pair.parameters
        if family == "sjc":
            family, values = "bb7", (1 / np.log2(2 - values[1]), max(-1 / np.log2(values[0]), 0.01))
        elif family == "student":
            values = (values[0], min(values[1], 50))
        return pv.Bicop(getattr(pv.BicopFamily, family), pair.rotation, np.array(values)[:, None])

    firsts, lengths = structure.chains[-2::-1], np.diff(structure.chains)[::-1]
    trees = [firsts[lengths > tree] + tree for tree in range(lengths.max())]
    matrix = np.zeros((size, size), np.uint64)
    matrix[::-1][np.diag_indices(size)] = order + 1
    for row, tree in enumerate(trees):
        matrix[row, : len(tree)] = [edges[edge] for edge in tree]
    pairs = [[bicop(vine.pairs[edge]) for edge in tree] for tree in trees]
    return pv.Vinecop.from_structure(matrix=np.asfortranarray(matrix), pair_copulas=pairs)


def vine():
    ours = fit(request("vine")).model.distribution().vine
    theirs, uniforms = as_peer(ours), np.random.default_rng(0).random((DRAWS, 10))
    gap = np.abs(ours.sample(uniforms[:1000])[0] - theirs.inverse_rosenblatt(uniforms[:1000]))
    if gap.mean() > 0.01:
        raise SystemExit(f"the two vines differ, by {gap.mean():.3f} on average")
    times = in_turns(2, lambda: ours.sample(uniforms), lambda: theirs.inverse_rosenblatt(uniforms))
    yield Row("100,000 draws from a vine", "pyvinecopulib", *times, 10, 30)


def error():
    """The spread over seeds. Were ours biased, the two means would differ, which is checked."""
    distribution = fit(request()).model.distribution()
    copula, books = distribution.copula, np.array([WEIGHTS, WEIGHTS * np.resize([1, -1], 10)])

    def plain(seed):
        rng = np.random.default_rng(seed)
        mixing = np.sqrt(copula.nu / rng.chisquare(copula.nu, DRAWS))
        white = rng.standard_normal((10 + copula.HIDDEN, DRAWS))
        white[: copula.HIDDEN] = -np.abs(white[: copula.HIDDEN])
        x = copula.latent.factor[copula.HIDDEN :] @ white * mixing
        return [tail_figures(losses)[1] for losses in -books @ sampling.moves_of_t(distribution, x)]

    def ours(seed):
        sample = sampling.simulate(distribution, Draws(DRAWS, 10 + copula.HIDDEN, seed))
        return [measure(sample, distribution.symbols, book, [CONFIDENCE])[0].cvar for book in books]

    mine, theirs = np.array([*map(ours, range(40))]), np.array([*map(plain, range(200))])
    errors = np.array([x.std(axis=0, ddof=1) for x in (mine, theirs)]) / theirs.mean(axis=0)
    bias = mine.mean(axis=0) / theirs.mean(axis=0) - 1
    if (
        np.abs(bias) > 3.5 * np.hypot(errors[0] / len(mine) ** 0.5, errors[1] / len(theirs) ** 0.5)
    ).any():
        raise SystemExit(f"CVaR differs from plain Monte Carlo's by the shares {bias}")
    for name, both in zip(("Error of 99% CVaR, long", "  long and short"), errors.T, strict=True):
        yield Row(name, "Monte Carlo", *both, 3, 10, "{:.3f}%", 100)


def frames():
    """Recorded mainnet frames. The peer only parses each, and calls back to nothing."""
    lines = (folder(["bybit-captures"]) / "ws-linear-frames.jsonl").read_text().splitlines()
    recorded = [
        frame for frame in map(json.loads, lines) if "publicTrade" in frame.get("topic", "")
    ]
    span, texts = recorded[-1]["ts"] - recorded[0]["ts"] + 1_000, []
    for lap in range(100):  # later each time, as a trade from the past would be ignored
        for frame in recorded:
            data = [trade | {"T": trade["T"] + lap * span} for trade in frame["data"]]
            later = frame | {"ts": frame["ts"] + lap * span, "data": data}
            texts.append(json.dumps(later, separators=(",", ":")))
    raws, topics = [text.encode() for text in texts], {frame["topic"] for frame in recorded}

    def ours():
        feed = Feed(
            Rest(None, "", 1), "", 30, {}, SimpleNamespace(keep_running=id), asyncio.Event().set
        )
        symbols = [topic.partition(".")[2] for topic in topics]
        feed.configure(symbols, {60: 60})
        handle = feed._stream_of(symbols[0])._handle
        for first in range(0, len(raws), 1_000):  # a tenth of a second's, in a flood
            for raw in raws[first : first + 1_000]:
                handle(raw)
            quotes = feed.take().quotes
        if len(quotes) != len(topics):
            raise SystemExit("the trades were not applied")

    peer = _V5WebSocketManager("Unified V5", testnet=False)  # it connects only when told to
    for topic in topics:
        peer._set_callback(topic, id)

    def theirs():
        for raw in raws:
            peer._on_message(raw.decode())

    seconds = np.array(in_turns(9, ours, theirs)) / len(raws)
    yield Row("A frame of trades, applied", "pybit", *seconds, 1, 3, "{:.3g} µs", 1e6)


PARTS = {
    "step": step,
    "command": command,
    "bare": bare,
    "fit": fitting,
    "vine": vine,
    "error": error,
    "frames": frames,
}

if __name__ == "__main__":
    rows = [row.cells() for part in chosen(__doc__, PARTS) for row in part()]
    columns = ["Work", "Peer", "Ours", "Theirs", "Ratio", "Reach, aim"]
    show("Ten assets, hourly bars", [Table("", columns, rows, words=2)])
