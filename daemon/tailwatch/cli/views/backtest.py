"""A backtest as rows of CSV and as tables."""

from collections.abc import Callable, Iterator, Sequence

from tailwatch.cli.output import Table, cell, p_value
from tailwatch.core.wording import percent
from tailwatch_engine.core.times import format_duration, format_time
from tailwatch_engine.research.backtest.copula_checks import CopulaCheck
from tailwatch_engine.research.backtest.hedging import PolicyVerdict
from tailwatch_engine.research.backtest.outcome import RULE
from tailwatch_engine.research.backtest.verdict import LevelVerdict, Verdict
from tailwatch_engine.research.backtest.walk import Backtest

_LEVEL_ROWS: dict[str, Callable[[LevelVerdict], str]] = {
    "Outcomes": lambda v: f"{v.observations:,}",
    "Breaches": lambda v: f"{v.breaches:,} ({v.breach_rate:.2%})",
    "Right rate, Kupiec's p": lambda v: p_value(v.kupiec_p),
    "No clusters, Christoffersen's p": lambda v: p_value(v.christoffersen_p),
    "Basel's traffic light": lambda v: v.traffic_light,
    "Mean loss in a breach": lambda v: _loss(v.realised_shortfall, ".5g"),
    "Mean CVaR in a breach": lambda v: _loss(v.predicted_shortfall, ".5g"),
    "Mean of loss / CVaR": lambda v: cell(v.tail_ratio),
    "CVaR is right, McNeil and Frey's p": lambda v: p_value(v.shortfall_p),
    "Quantile loss over GARCH-t's": lambda v: cell(v.loss_ratio),
}


def _loss(value: float | None, small: str) -> str:
    """Thousands of dollars are written in full, and not with an exponent."""
    return cell(value, ",.0f" if value is not None and abs(value) >= 1_000 else small)


def forecast_rows(test: Backtest) -> Iterator[tuple[object, ...]]:
    for time, figures in zip(test.times, test.figures, strict=True):
        for confidence, (var, cvar) in zip(test.config.confidences, figures, strict=True):
            yield format_time(time), test.config.horizons[0], confidence, var, cvar


def conditional_rows(test: Backtest) -> Iterator[tuple[object, ...]]:
    return (
        (format_time(row.time), row.symbol, *vars(row.range).values()) for row in test.conditionals
    )


def heading(verdict: Verdict) -> str:
    return (
        f"{verdict.forecasts:,} forecasts over {format_duration(verdict.horizon_seconds)} from the "
        f"{verdict.model} model\n{verdict.start} to {verdict.end}"
    )


def level(verdict: LevelVerdict) -> str:
    return percent(verdict.confidence)


def _levels_table(title: str, levels: Sequence[LevelVerdict], note: str = "") -> Table:
    rows = [[name, *map(show, levels)] for name, show in _LEVEL_ROWS.items()]
    return Table(title, ["", *map(level, levels)], rows, note)


def tables(verdict: Verdict, *, details: bool = True) -> Iterator[Table]:
    """Without `details`, one table, and any that a flag has asked for."""
    if verdict.risk:
        note = "Losses are in the unit of the weights, or in dollars for a book of positions. "
        note += RULE if details else "--details gives the rule, and the other tests."
        yield _levels_table("VaR and CVaR", verdict.risk, note)
    if verdict.risk and details:
        yield Table(
            "Against textbook models",
            ["Level", "Model", "Breaches", "Quantile loss", "p", "Fissler-Ziegel", "p"],
            [
                [
                    "" if index else level(each),
                    c.model,
                    f"{c.breach_rate:.2%}",
                    _loss(c.quantile_loss, "#.4g"),
                    p_value(c.quantile_loss_p) if index else "",
                    cell(c.fissler_ziegel_loss),
                    p_value(c.fissler_ziegel_p) if index else "",
                ]
                for each in verdict.risk
                for index, c in enumerate(each.comparisons)
            ],
            "Lower losses are better. Each p is Diebold and Mariano's, against the first row.",
            words=2,
        )
    for name, levels in verdict.also.items():
        yield _levels_table(f"VaR and CVaR of {name}", levels)
    if verdict.copula and details:
        yield from _copula_tables(verdict.copula)
    if verdict.conditional:
        rows = [
            [
                c.when,
                f"{c.observations:,}",
                *(f"{x:.1%}" for x in (c.under_p05, c.under_median, c.under_p95)),
            ]
            for c in verdict.conditional
        ]
        columns = ["When", "Moves", "Under p05", "Under median", "Under p95"]
        yield Table(
            "Stress, given one symbol's real move", columns, rows, "They should be 5%, 50% and 95%."
        )
    if verdict.hedging:
        yield hedging_table(verdict.hedging)


def hedging_table(hedging: PolicyVerdict) -> Table:
    names = ("Profit", "Worst drawdown", "Realised CVaR", "Worst loss", "Cost", "Trades")
    both = zip(names, vars(hedging.unhedged).values(), vars(hedging.hedged).values(), strict=True)
    rows = [[name, *(_loss(value, ",.4g") for value in values)] for name, *values in both]
    if hedging.funding is None:
        funding = "Funding is not counted, since no rates were found for these times."
    else:
        rows.append(["Funding paid", "0", _loss(hedging.funding, ",.4g")])
        funding = f"The hedge's funding is known for {hedging.share_with_funding:.0%} of the time."
    return Table(
        f"Hedging with {hedging.policy.symbol} above a CVaR of {hedging.policy.limit:g}",
        ["", "Without", "With"],
        [*rows, ["Mean hedge, of gross weight", "0%", f"{hedging.mean_hedge:.0%}"]],
        f"Hedged {hedging.share_of_time_hedged:.1%} of the time. Cost is fees and slippage, and "
        f"the rows above it are after costs. {funding} Breaches that only a scheduled event "
        f"brought are not traded for, and there were {hedging.scheduled_breaches:,}.",
    )


def limits_table(verdicts: Sequence[PolicyVerdict]) -> Table:
    rows = [
        [
            _loss(each.policy.limit, ".3g"),
            *(
                _loss(x, ".3g")
                for x in (each.hedged.cost, each.hedged.cvar, each.hedged.max_drawdown)
            ),
            f"{each.mean_hedge:.0%}",
            f"{each.hedged.trades:,}",
        ]
        for each in verdicts
    ]
    bare = verdicts[0].unhedged
    rows.append(["None", "0", _loss(bare.cvar, ".3g"), _loss(bare.max_drawdown, ".3g"), "0%", "0"])
    columns = ["Limit", "Cost", "Realised CVaR", "Worst drawdown", "Mean hedge", "Trades"]
    return Table("The same policy at other limits", columns, rows)


def _copula_tables(check: CopulaCheck) -> Iterator[Table]:
    rows = [
        ["Mean log-density, out of sample", cell(check.log_density)],
        ["Rosenblatt transform is uniform, jointly: p", p_value(check.rosenblatt_joint_p)],
        *([f"  in {symbol}: p", p_value(p)] for symbol, p in check.rosenblatt_p.items()),
    ]
    yield Table("Copula", ["", f"{check.observations:,} outcomes"], rows)
    yield Table(
        "Pairs",
        ["Pair", "Both low", "Expected", "p", "τ error", "Lower error", "Upper error"],
        [
            [
                pair.pair,
                f"{pair.joint_exceedances:,}",
                f"{pair.expected_joint_exceedances:,.0f}",
                p_value(pair.joint_exceedances_p),
                *(
                    cell(x, "+.3f")
                    for x in (pair.tau_error, pair.lower_tail_error, pair.upper_tail_error)
                ),
            ]
            for pair in check.pairs
        ],
        "Both low: both in their lowest 5%. Errors are the model less the realised, in Kendall's τ "
        "and in tail dependence at 5%.",
    )
