"""Comparisons of models as JSON and as tables."""

from collections.abc import Iterator, Sequence
from statistics import fmean

from tailwatch.cli.output import Table, cell, p_value
from tailwatch_engine.core.times import format_time
from tailwatch_engine.research.challengers.trials import BASELINE, DEFAULT
from tailwatch_engine.research.compare.ranking import Comparison, ModelScore


def pair_name(comparison: Comparison) -> str:
    return "/".join(comparison.symbols)


def heading(comparisons: Sequence[Comparison]) -> str:
    marginals = (
        "AR(1)-GJR marginals with empirical shocks"
        if comparisons[0].protocol.paper
        else "GARCH(1,1)-t marginals"
    )
    return f"One-step predictive log-density, after rolling {marginals}"


def warnings(comparisons: Sequence[Comparison]) -> Iterator[str]:
    for comparison in comparisons:
        pair = pair_name(comparison)
        if failures := comparison.marginal_failures:
            yield (
                f"{pair}: {len(failures)} of the marginals' fits failed, and no model was given "
                f"their rows ({failures[0]})"
            )
        for s in comparison.standings:
            if s.failures:
                yield (
                    f"{pair}: {s.model} is not ranked, as {len(s.failures)} of its {s.fits} fits "
                    f"failed ({s.failures[0]})"
                )


def document(comparisons: Sequence[Comparison]) -> dict[str, object]:
    return {"baseline": BASELINE, "pairs": list(map(_pair_document, comparisons))}


def _pair_document(comparison: Comparison) -> dict[str, object]:
    protocol = comparison.protocol
    return {
        "symbols": comparison.symbols,
        "scored": len(comparison.times),
        "refit_every": protocol.stride,
        "window": protocol.window,
        "margin_window": protocol.marginal_window,
        "paper": protocol.paper,
        "start": format_time(comparison.times[0]),
        "end": format_time(comparison.times[-1]),
        "failed_margin_fits": len(comparison.marginal_failures),
        "models": [
            {
                "model": s.model,
                "rank": s.rank,
                "converged": not s.failures,
                "fits": s.fits,
                "failed_fits": len(s.failures),
                "failure": s.failures[0] if s.failures else None,
                "log_density": s.log_density,
                "gain": s.gain,
                "p_against_best": s.p_against_best,
                "p_against_default": s.p_against_default,
            }
            for s in comparison.standings
        ],
    }


def tables(comparisons: Sequence[Comparison]) -> list[Table]:
    return [*map(ranking, comparisons), *summary(comparisons)]


def ranking(comparison: Comparison) -> Table:
    protocol, times = comparison.protocol, comparison.times
    return Table(
        f"{pair_name(comparison)}, {format_time(times[0])[:10]} to {format_time(times[-1])[:10]}",
        ["Rank", "Model", "Log-density", "Gain", "p, against best", "p, against default"],
        list(map(_row, comparison.standings)),
        f"The last {len(times):,} rows are scored. Every model is refitted every "
        f"{protocol.stride:,} rows, on the {protocol.window:,} before. Gain is over {BASELINE}, "
        "in nats a row. Each p is a paired test of equal scores (Diebold-Mariano).",
        words=2,
    )


def _row(s: ModelScore) -> list[str]:
    if s.failures:
        return ["", s.model, "did not converge", "", "", ""]
    return [
        str(s.rank),
        s.model,
        cell(s.log_density, ".4f"),
        cell(s.gain, "+.4f"),
        "" if s.rank == 1 else p_value(s.p_against_best),
        "" if s.model == DEFAULT else p_value(s.p_against_default),
    ]


def summary(comparisons: Sequence[Comparison]) -> list[Table]:
    """Each model's gain on every pair, if there are several."""
    if len(comparisons) < 2:
        return []
    gains: dict[str, list[float | None]] = {}
    for comparison in comparisons:
        for standing in comparison.standings:
            gains.setdefault(standing.model, []).append(standing.gain)
    means = {
        model: fmean(known)
        for model, row in gains.items()
        if len(known := [gain for gain in row if gain is not None]) == len(row)
    }
    order = sorted(gains, key=lambda model: (model not in means, -means.get(model, 0)))
    return [
        Table(
            f"Gain over {BASELINE}, each paired with {comparisons[0].symbols[0]}",
            ["Model", *(comparison.symbols[1] for comparison in comparisons), "Mean"],
            [[m, *(cell(gain, "+.3f") for gain in (*gains[m], means.get(m)))] for m in order],
        )
    ]
