"""What `tailwatch risk` prints."""

import string
from collections.abc import Iterator, Mapping

from tailwatch.api.crash_documents import worst_entry
from tailwatch.api.documents import break_entries, copula_entry, levels, rungs
from tailwatch.api.greek_documents import greeks_entries
from tailwatch.cli.output import Table, amounts
from tailwatch.cli.views.paths import replay_table
from tailwatch.core.wording import percent
from tailwatch_engine.core.times import format_duration, format_time
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.model.copulas.pair_dependence import Dependence
from tailwatch_engine.monitor.advice import LeastCvar
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.snapshot import HorizonRisk
from tailwatch_engine.risk.greeks import CoinGreeks


def document(
    time: int,
    config: MonitorConfig,
    result: HorizonRisk,
    hedge: LeastCvar | None,
    greeks: Mapping[str, CoinGreeks],
) -> dict[str, object]:
    (risk,) = result.portfolios
    body: dict[str, object] = {
        "time": format_time(time),
        "horizon_seconds": result.horizon,
        "model": config.model,
        "risk": levels(risk),
        "copula": risk.copula,
        "copula_parameters": copula_entry(result),
        "pairs": [_pair_entry(pair, each) for pair, each in result.pairs.items()],
        "exposure": risk.exposure,
        "volatility": result.volatility,
        "ladder": {"symbol": config.benchmark, "rungs": rungs(result, risk)},
        "reverse": risk.reverse,
        "anchors": result.anchors,
        "proxied": {**risk.proxied, **risk.estimated},
        "in_doubt": risk.in_doubt,
        "breaks": break_entries(result.breaks),
    }
    for stress in result.scenarios:
        worst = stress.worst.get(risk.portfolio)
        body["stress"] = {
            "loss": stress.losses[risk.portfolio],
            "moves": stress.moves,
            "likelihood": stress.likelihood,
            "copula": result.stress_copulas(stress)[risk.portfolio],
        } | ({"worst": worst_entry(worst)} if worst else {})
    if greeks:
        body |= {"greeks": greeks_entries(greeks), "implied": result.implied}
    return body | ({"hedge": hedge} if hedge else {})


def _pair_entry(pair: tuple[str, str], each: Dependence) -> dict[str, object]:
    """The rotation stands apart from the family: "gumbel180" is "gumbel" and 180."""
    family = each.family.rstrip(string.digits)
    rotation = int(each.family.removeprefix(family) or 0)
    return {"pair": "/".join(pair), **vars(each), "family": family, "rotation": rotation}


def caveats(result: HorizonRisk, *, sized: bool) -> Iterator[str]:
    """What the figures rest on, besides plain prices. A `sized` book holds units, not dollars."""
    (risk,) = result.portfolios
    for each in result.breaks:
        yield f"{each}; sizes must be in the new units" if sized and each.ratio else str(each)
    for symbol, proxied in risk.proxied.items():
        yield f"a proxy stands in for {symbol}: {proxied.why.detail}"
    for symbol, estimated in risk.estimated.items():
        yield f"the volatility of {symbol} is an estimate: {estimated.why.detail}"
    for coin, implied in result.implied.items():
        if implied.history_share < 0.5:
            yield f"{coin}'s implied volatility has little history, so its moves rest on priors"
    if risk.why_no_vine:
        yield f"these figures come from the t copula: {risk.why_no_vine}"
    if risk.unreliable:
        yield f"these figures are in doubt: {risk.unreliable}"


def heading(time: int, config: MonitorConfig) -> str:
    horizon = format_duration(config.horizons[0])
    return f"Risk over {horizon} from {format_time(time)}, {config.model} model"


def tables(
    config: MonitorConfig, result: HorizonRisk, hedge: LeastCvar | None, unit: str
) -> Iterator[Table]:
    (risk,) = result.portfolios
    replays = [replay_table(config.paths[x.scenario], x) for x in result.scenarios if x.worst]
    if risk.missing:
        yield from replays
        return
    amount = amounts(max(map(abs, [*risk.held.values(), *(m.cvar for m in risk.measures)])))
    headings = [percent(m.confidence) for m in risk.measures]
    rows = [
        ["VaR", *(amount(m.var) for m in risk.measures)],
        ["CVaR", *(amount(m.cvar) for m in risk.measures)],
    ]
    rows += [
        [f"  of which {s}", *(amount(m.contributions[s]) for m in risk.measures)]
        for s in risk.measures[0].contributions
    ]
    rows.append(["Saved by diversification", *map(amount, risk.diversification.values())])
    assert risk.exposure
    gross, net, beta = map(amount, vars(risk.exposure).values())
    note = f"Gross {gross}, net {net}. It moves like {beta} of {config.benchmark}."
    for symbol, anchor in result.anchors.items():
        note += f"\n{symbol} is modelled as a spread to {anchor}."
    if hedge:
        note += f"\nAdding {amount(hedge.weight)} of {hedge.symbol} leaves the least CVaR at "
        note += f"{headings[-1]}: {amount(hedge.cvar)}."
    yield Table(f"Loss, in {unit} ({risk.copula} copula)", ["", *headings], rows, note)
    if risk.copula == "vine" and result.copula:
        yield _first_tree_table(result.copula.first_tree)
    yield from replays
    for scenario, stress in zip(config.scenarios, result.scenarios, strict=True):
        if stress.worst:
            continue
        loss = stress.losses[risk.portfolio]
        note = "Loss: median {}, p95 {}, naive {}.".format(*map(amount, vars(loss).values()))
        if stress.likelihood is not None:
            note += f"\nThe model's chance of this or worse: {stress.likelihood:.2g}."
        rows = [
            [s, *(f"{move:+.2%}" for move in vars(moves).values())]
            for s, moves in stress.moves.items()
        ]
        yield Table(
            f"If {scenario} ({result.stress_copulas(stress)[risk.portfolio]} copula)",
            ["Move of", "p05", "median", "p95"],
            rows,
            note,
        )
    rows = [
        [f"{move:+.0%}", *map(amount, vars(loss).values()), result.rung_copula(risk, move)]
        for move, loss in risk.ladder.items()
    ]
    note = "Naive holds the other symbols still. A negative loss is a gain."
    yield Table(
        f"Loss if {config.benchmark} moves",
        ["Move", "median", "p95", "naive", "copula"],
        rows,
        note,
        words=0,
    )
    if risk.reverse:
        rows = [[symbol, f"{move:+.2%}"] for symbol, move in risk.reverse.moves.items()]
        yield Table(
            f"The likeliest way to lose {amount(risk.reverse.loss)} (t copula)",
            ["Symbol", "Move"],
            rows,
        )


def _first_tree_table(pairs: Mapping[tuple[str, str], PairCopula]) -> Table:
    rows = [
        [
            "/".join(pair),
            each.name,
            ", ".join(
                f"{spec.name} {value:.3f}"
                for spec, value in zip(each.kind.parameters, each.parameters, strict=True)
            ),
        ]
        for pair, each in pairs.items()
    ]
    return Table("The vine's first tree", ["Pair", "Family", "Parameters"], rows, words=3)


def greek_tables(greeks: Mapping[str, CoinGreeks]) -> Iterator[Table]:
    for coin, each in greeks.items():
        named = {"In all": each.total} | {format_time(t)[:10]: g for t, g in each.by_expiry.items()}
        rows = [[name, *(f"{usd:,.0f}" for usd in vars(g).values())] for name, g in named.items()]
        note = (
            f"Spot and contracts are {each.linear:,.0f} of the whole delta." if each.linear else ""
        )
        columns = ["Expiry", "Delta", "Gamma, +1%", "Vega, a point", "Theta, a day"]
        yield Table(f"Greeks of {coin}, in dollars", columns, rows, note)
