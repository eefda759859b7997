from dataclasses import replace
from typing import Annotated

from typer import Option

from tailwatch.cli import options


def risk(
    data: options.Data,
    horizon: options.Horizon,
    weights: options.WeightsOrBook = None,
    book: options.Book = None,
    quotes: options.Quotes = None,
    implied: options.Implied = None,
    at: Annotated[
        str | None, Option(metavar="TIME", help="The moment; by default the last close.")
    ] = None,
    shock: Annotated[
        list[str] | None,
        Option(
            metavar="SYMBOL=MOVE",
            help="Stress: BTCUSDT=-15%, 'BTCUSDT<=-15%', BTCUSDT=q1% or 'BTCUSDT<=q1%'. "
            "iv:BTC=50% moves BTC's implied volatility.",
        ),
    ] = None,
    volatility: Annotated[
        float, Option(metavar="X", help="Stress: multiply every volatility.")
    ] = 1.0,
    correlation: Annotated[
        float, Option(metavar="SHARE", help="Stress: move correlations this share of the way to 1.")
    ] = 0.0,
    replay: Annotated[
        str | None, Option(metavar="START/END", help="Stress: the moves of a past period.")
    ] = None,
    reverse: Annotated[
        float | None,
        Option(
            metavar="LOSS",
            help="Find the likeliest moves that lose this; by default a tenth of gross.",
        ),
    ] = None,
    hedge: Annotated[
        str | None,
        Option(metavar="SYMBOL", help="Find the weight to add in this that leaves the least CVaR."),
    ] = None,
    model: options.ModelChoice = options.Model.default,
    draws: options.Draws = None,
    confidences: options.Confidences = options.DEFAULT_CONFIDENCES,
    calendar: options.CalendarChoice = None,
    dates: options.DatesChoice = None,
    decimal: options.DecimalChoice = None,
    columns: options.Columns = None,
    as_json: options.Json = False,
) -> None:
    """VaR, CVaR and stress at one moment, from price files."""
    from tailwatch.cli import inputs, output
    from tailwatch.cli.holdings import load_holdings, load_quotes
    from tailwatch.cli.views import risk as view
    from tailwatch.core.symbols import clean_symbol, underlying_key
    from tailwatch_engine import InputError, Replay, Scenario, Shock
    from tailwatch_engine.core.errors import error_context
    from tailwatch_engine.core.times import format_time, parse_time, round_down
    from tailwatch_engine.monitor.advice import least_cvar_hedge
    from tailwatch_engine.risk.periods import Period

    texts = inputs.assignments("--shock", shock or [], "BTCUSDT=-15%")
    with error_context("--shock"):
        shocks = tuple(Shock.parse(symbol, text) for symbol, text in texts.items())
    if shocks and replay:
        raise InputError("give --shock or --replay, not both")
    if reverse is not None and not reverse > 0:
        raise InputError("--reverse: a loss is a positive number")
    hedge = hedge and clean_symbol(hedge)
    source = inputs.Source(data, dates, decimal, columns, has_book=book is not None)
    holdings = load_holdings(source, weights, book, quoted=bool(quotes or implied))
    with error_context("--at"):
        portfolio = holdings.at(parse_time(at) if at else None)
    if not portfolio.positions:
        raise InputError(f"{book}: the book holds nothing then")
    study = inputs.load_study(
        source,
        [portfolio],
        horizon,
        model,
        draws,
        confidences,
        calendar,
        [*map(underlying_key, texts), *filter(None, [hedge])],
    )
    if replay:
        with error_context("--replay"):
            shocks = Period.parse(replay).shocks_in(study.bars)
    scenario = Scenario("stress", study.horizon, shocks, volatility, correlation)
    config = replace(
        study.config,
        portfolios=(replace(portfolio, reverse_loss=reverse),),
        scenarios=(scenario,) if str(scenario) else (),
        pair_gauges=as_json,
    )
    quoted = load_quotes(source, study, config.underlyings, quotes, implied)
    asked = study.time("--at", at) if at else study.end
    time = round_down(asked, config.schedules[0].bar)
    with output.progress("Fitting"):
        driver = Replay(config, study.bars)
        driver.advance_to(time)
        if quoted:
            driver.monitor.quote_options(quoted.at(asked, config.options))
        snapshot = driver.monitor.snapshot()
    (result,) = snapshot.horizons
    failures = (*result.stress.failed.values(), *result.ladders.failed.values())
    for missing in (
        result.portfolios[0].missing,
        *(s.missing for s in result.scenarios),
        *failures,
    ):
        if missing:
            raise InputError(f"no risk at {format_time(time)}: {missing.detail}")
    for symbol, bars in study.bars.items():
        if (last := bars.between(-(2**62), time).end) < time:
            output.warn(
                f"the last bar of {symbol} before {format_time(time)} closed at {format_time(last)}"
            )
    for caveat in view.caveats(result, sized=bool(book)):
        output.warn(caveat)
    if result.portfolios[0].copula == "vine" and any(s.copula == "t" for s in result.scenarios):
        output.warn("the vine cannot serve this stress, so it comes from the t copula")
    if reverse and not result.portfolios[0].reverse:
        output.warn(f"no moves make this book lose {reverse:g}")
    best = least_cvar_hedge(config, driver.monitor.market(study.horizon), hedge) if hedge else None
    greeks = snapshot.greeks.get(portfolio.name, {})
    unit = "dollars" if book else "the unit of the weights"
    if as_json:
        output.print_json(view.document(time, config, result, best, greeks))
    else:
        output.show(
            view.heading(time, config),
            [*view.tables(config, result, best, unit), *view.greek_tables(greeks)],
        )
