import math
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
        str | None, Option(metavar="START/END", help="Stress: the path of a past period.")
    ] = None,
    crashes: Annotated[
        bool, Option("--crashes", help="The loss in each real crash and squeeze since 2019.")
    ] = False,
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
    from tailwatch.api.crash_documents import crash_entries
    from tailwatch.cli import inputs, output
    from tailwatch.cli.holdings import load_holdings, load_quotes
    from tailwatch.cli.views import paths as path_view
    from tailwatch.cli.views import risk as view
    from tailwatch.core.symbols import clean_symbol, underlying_key
    from tailwatch.files.crashes import library_with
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
    paths = {}
    if replay:
        with error_context("--replay"):
            paths["stress"] = Period.parse(replay).path_in(study.bars)
        shocks = paths["stress"].end
    asked = study.time("--at", at) if at else study.end
    scenario = Scenario("stress", study.horizon, shocks, volatility, correlation)
    config = replace(
        study.config,
        horizons=(study.horizon, *study.shorter_horizons),
        portfolios=(replace(portfolio, reverse_loss=reverse),),
        scenarios=(scenario,) if str(scenario) else (),
        pair_gauges=as_json,
        replays=dict.fromkeys(paths, frozenset()),
        paths=paths,
        crashes=library_with(study.bars, asked if at else math.inf) if crashes else (),
    )
    quoted = load_quotes(source, study, config.underlyings, quotes, implied)
    time = round_down(asked, config.finest_bar)
    with output.progress("Fitting"):
        driver = Replay(config, study.bars)
        driver.advance_to(time)
        if quoted:
            driver.monitor.quote_options(quoted.at(asked, config.options))
        forming = driver.forming(time)
        snapshot = driver.monitor.snapshot(forming)
    result = snapshot.horizon(study.horizon)
    why_not = result.portfolios[0].missing
    failures = [
        *(each.missing for each in result.scenarios),
        *result.stress.failed.values(),
        *result.ladders.failed.values(),
        *snapshot.crash_status.failed.values(),
    ]
    losses = snapshot.crashes.get(portfolio.name, ())
    # A path whose every move is known needs no model.
    has_figures = [bool(each.losses) for each in result.scenarios] + [bool(losses)] * crashes
    if why_not and not (has_figures and all(has_figures)):
        failures.insert(0, why_not)
    if missing := next(filter(None, failures), None):
        raise InputError(f"no risk at {format_time(time)}: {missing.detail}")
    if any(not each.losses for each in result.scenarios):
        raise InputError(f"--replay: too few of the book's symbols have prices through {replay}")
    if why_not:
        output.warn(f"there is no VaR at {format_time(time)}: {why_not.detail}")
    for symbol, bars in study.bars.items():
        if (last := bars.between(-(2**62), time).end) < time:
            output.warn(
                f"the last bar of {symbol} before {format_time(time)} closed at {format_time(last)}"
            )
    for caveat in view.caveats(result, sized=bool(book)):
        output.warn(caveat)
    replayed = [*paths.values(), *(crash.own for crash in config.crashes if crash.own)]
    for caveat in path_view.caveats(study.bars, replayed):
        output.warn(caveat)
    if result.portfolios[0].copula == "vine" and any(s.copula == "t" for s in result.scenarios):
        output.warn("the vine cannot serve this stress, so it comes from the t copula")
    if reverse and not why_not and not result.portfolios[0].reverse:
        output.warn(f"no moves make this book lose {reverse:g}")
    market = driver.monitor.market(study.horizon, forming)
    best = least_cvar_hedge(config, market, hedge) if hedge else None
    greeks = snapshot.greeks.get(portfolio.name, {})
    unit = "dollars" if book else "the unit of the weights"
    if as_json:
        document = view.document(time, config, result, best, greeks)
        output.print_json(document | ({"crashes": crash_entries(losses)} if crashes else {}))
    else:
        output.show(
            view.heading(time, config),
            [
                *view.tables(config, result, best, unit),
                *view.greek_tables(greeks),
                *[path_view.crash_table(losses, unit)] * crashes,
            ],
        )
