from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from tailwatch.cli import options


def backtest(
    data: options.Data,
    weights: options.Weights,
    horizon: options.Horizon,
    start: options.Start,
    end: options.End = None,
    forecasts: Annotated[
        Path | None, Option(metavar="OUT.csv", help="Write each VaR and CVaR.")
    ] = None,
    given: Annotated[
        str | None,
        Option(metavar="SYMBOL", help="Backtest stress, given this symbol's real moves."),
    ] = None,
    conditional: Annotated[
        Path | None,
        Option(metavar="OUT.csv", help="Write the other symbols' quantiles; needs --given."),
    ] = None,
    report: options.Report = None,
    model: options.ModelChoice = options.Model.default,
    draws: options.Draws = None,
    confidences: options.Confidences = options.DEFAULT_CONFIDENCES,
    as_json: options.Json = False,
) -> None:
    """Walk the daemon's own monitor forward over price files, and judge its forecasts."""
    from tailwatch.cli import backtest_view, inputs, output
    from tailwatch.symbols import clean_symbol
    from tailwatch_engine.analysis.backtest import run_backtest
    from tailwatch_engine.analysis.verdict import judge, score
    from tailwatch_engine.errors import InputError

    if conditional and not given:
        raise InputError("--conditional: it needs --given SYMBOL")
    output.check_writable(forecasts, conditional, report)
    given = given and clean_symbol(given)
    study = inputs.load_study(
        data, weights, horizon, model, draws, confidences, [given] if given else []
    )
    config = replace(study.config, given=(given,) if given else None)
    first, last = study.span(start, end)
    with output.progress("Backtesting", first, last) as reached:
        test = run_backtest(config, study.bars, first, last, given, reached)
    if forecasts:
        output.write_csv(
            forecasts, "time,horizon_seconds,confidence,var,cvar", backtest_view.forecast_rows(test)
        )
    if conditional:
        output.write_csv(
            conditional, "time,symbol,p05,median,p95", backtest_view.conditional_rows(test)
        )
    with output.progress("Judging"):
        scored = score(test)
        verdict = judge(test, scored)
    for note in verdict.notes:
        output.warn(note)
    if report:
        from tailwatch.cli.backtest_report import backtest_page

        output.write_text(report, backtest_page(weights, scored, verdict))
    if as_json:
        output.print_json(verdict)
    else:
        output.show(backtest_view.heading(verdict), backtest_view.tables(verdict))
