from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from tailwatch.cli import options

_LIMITS_IN_A_REPORT = (1, 2 / 3, 5 / 6, 4 / 3, 5 / 3, 2)  # as multiples of the one that is given


def backtest(
    data: options.Data,
    horizon: options.Horizon,
    start: options.Start,
    weights: options.WeightsOrBook = None,
    book: options.Book = None,
    also: Annotated[
        list[str] | None,
        Option(
            metavar="WEIGHTS", help="Judge a further book on the same walk. Repeat it for more."
        ),
    ] = None,
    quotes: options.Quotes = None,
    implied: options.Implied = None,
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
    hedge: Annotated[
        str | None, Option(metavar="SYMBOL", help="Replay a policy that hedges with this.")
    ] = None,
    limit: Annotated[
        float | None, Option(metavar="CVAR", help="The policy's limit, at the highest confidence.")
    ] = None,
    target: Annotated[
        float, Option(metavar="SHARE", help="It hedges down to this share of the limit.")
    ] = 0.8,
    wait: Annotated[
        str, Option(metavar="DURATION", help="It lifts what has been unneeded for this long.")
    ] = "9h",
    funding: Annotated[
        Path | None,
        Option(metavar="FILE", help="The hedge's funding rates; by default from DATA/funding."),
    ] = None,
    fee: options.Cost = options.DEFAULT_FEE,
    slippage: options.Cost = options.DEFAULT_SLIPPAGE,
    report: options.Report = None,
    model: options.ModelChoice = options.Model.default,
    draws: options.Draws = None,
    confidences: options.Confidences = options.DEFAULT_CONFIDENCES,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    calendar: options.CalendarChoice = None,
    dates: options.DatesChoice = None,
    decimal: options.DecimalChoice = None,
    columns: options.Columns = None,
    details: Annotated[
        bool, Option("--details", help="Also show textbook models, and the copula's tests.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Walk the daemon's own monitor forward over price files, and judge its forecasts."""
    from tailwatch.cli import inputs, output
    from tailwatch.cli.holdings import load_funding, load_holdings, load_quotes, of_weights
    from tailwatch.cli.views import backtest as view
    from tailwatch.core.symbols import clean_symbol
    from tailwatch.workers.pool import open_pool
    from tailwatch_engine.core.errors import InputError, error_context
    from tailwatch_engine.core.times import parse_duration
    from tailwatch_engine.research.backtest.hedging import Policy, replay_policies
    from tailwatch_engine.research.backtest.verdict import judge, score
    from tailwatch_engine.research.backtest.walk import run_backtest

    if conditional and not given:
        raise InputError("--conditional: it needs --given SYMBOL")
    if bool(hedge) != (limit is not None):
        raise InputError("give --hedge and --limit together")
    if hedge and book:
        raise InputError("--hedge: a policy is replayed on --weights, and not on a --book")
    if funding and not hedge:
        raise InputError("--funding: it needs --hedge SYMBOL")
    with error_context("--wait"):
        terms = target, fee, slippage, parse_duration(wait)
    policy = Policy(clean_symbol(hedge), limit or 0, *terms) if hedge else None
    output.check_writable(forecasts, conditional, report)
    given = given and clean_symbol(given)
    source = inputs.Source(data, dates, decimal, columns, has_book=book is not None)
    holdings = load_holdings(source, weights, book, quoted=bool(quotes or implied))
    others = [replace(of_weights(each), name=each) for each in dict.fromkeys(also or ())]
    if others and holdings.history:
        raise InputError("--also: it cannot go with a --book that has times")
    modelled = [
        given,
        policy.symbol if policy else None,
        *(s for each in others for s in each.symbols),
    ]
    study = inputs.load_study(
        source,
        holdings.portfolios,
        horizon,
        model,
        draws,
        confidences,
        calendar,
        list(filter(None, modelled)),
    )
    books = (*study.config.portfolios, *others)
    config = replace(study.config, portfolios=books, given=(given,) if given else None)
    quoted = load_quotes(source, study, holdings.underlyings, quotes, implied)
    rates = load_funding(source, policy.symbol, funding) if policy else None
    first, last = study.span(start, end)
    with (
        open_pool(workers, scheduler) as pool,
        output.progress("Backtesting", first, last) as reached,
    ):
        test = run_backtest(
            config, study.bars, first, last, given, reached, pool, holdings.history, quoted
        )
    if forecasts:
        for number, each in enumerate([test, *test.others], 1):
            path = forecasts.with_stem(f"{forecasts.stem}-{number}") if number > 1 else forecasts
            header = "time,horizon_seconds,confidence,var,cvar"
            output.write_csv(path, header, view.forecast_rows(each))
    if conditional:
        output.write_csv(conditional, "time,symbol,p05,median,p95", view.conditional_rows(test))
    with output.progress("Judging"):
        scored = score(test)
        verdict = judge(test, scored)
    replays = []
    if policy:
        multiples = _LIMITS_IN_A_REPORT if report else (1,)
        policies = [replace(policy, limit=policy.limit * each) for each in multiples]
        with output.progress("Hedging", first, last) as reached:
            replays = replay_policies(test, policies, rates, reached)
        verdict = replace(verdict, hedging=replays[0].verdict)
    for note in verdict.notes:
        output.warn(note)
    if report:
        from tailwatch.cli.reports.backtest import backtest_page

        output.write_text(
            report,
            backtest_page(holdings.label, scored, verdict, replays, in_dollars=book is not None),
        )
    if as_json:
        output.print_json(verdict)
    else:
        output.show(
            f"{verdict.summary}\n\n{view.heading(verdict)}", view.tables(verdict, details=details)
        )
