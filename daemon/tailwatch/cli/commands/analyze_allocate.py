from typing import Annotated

from typer import Option

from tailwatch.cli import options


def allocate(
    data: options.Data,
    symbols: Annotated[str | None, Option(metavar="A,B", help="By default, every symbol.")] = None,
    horizon: Annotated[
        str | None,
        Option(metavar="H", help="By default the longest of 24h, 1h and 5m that has the history."),
    ] = None,
    confidence: Annotated[float, Option(metavar="LEVEL", help="Of the CVaR.")] = 0.95,
    min_weight: Annotated[
        str, Option(metavar="SHARE", help="Of each symbol; under 0 allows shorts.")
    ] = "0",
    max_weight: Annotated[str, Option(metavar="SHARE", help="Of each symbol.")] = "1",
    bounds: Annotated[
        list[str] | None,
        Option(metavar="LIST", help="Ranges that differ from those, as in BTCUSDT=0.1:0.5."),
    ] = None,
    target_return: Annotated[
        str | None, Option(metavar="SHARE", help="The least expected return a year, as in 20%.")
    ] = None,
    start: Annotated[
        str | None,
        Option(metavar="TIME", help="Of the walk; by default 364 horizons from its end."),
    ] = None,
    end: options.End = None,
    rebalance: Annotated[int, Option(min=1, help="Horizons between rebalances.")] = 7,
    fee: options.Cost = options.DEFAULT_FEE,
    slippage: options.Cost = options.DEFAULT_SLIPPAGE,
    report: options.Report = None,
    model: options.ModelChoice = options.Model.default,
    draws: options.Draws = None,
    dates: options.DatesChoice = None,
    decimal: options.DecimalChoice = None,
    columns: options.Columns = None,
    as_json: options.Json = False,
) -> None:
    """Find the weights with least CVaR, their frontier, and how they would have done."""
    from tailwatch.cli import inputs, output
    from tailwatch.cli.jobs import allocation_inputs
    from tailwatch.cli.views import allocation as views
    from tailwatch_engine.research.allocation.study import AllocationRules, study_allocation

    output.check_writable(report)
    source = inputs.Source(data, dates, decimal, columns)
    study = allocation_inputs.load(source, symbols, horizon, confidence, model, draws)
    rules = AllocationRules(
        *allocation_inputs.ranges(min_weight, max_weight, bounds or [], study),
        None if target_return is None else inputs.number("--target-return", target_return),
        rebalance,
        allocation_inputs.cost(fee, slippage),
    )
    first, last = allocation_inputs.span(study, start, end)
    with output.progress("Walking forward", first, last) as reached:
        found = study_allocation(study.config, study.bars, rules, first, last, reached)
    view = views.AllocationView(found, rules, study.horizon, confidence)
    for note in found.notes:
        output.warn(note)
    if report:
        from tailwatch.cli.reports.allocation import allocation_page

        output.write_text(report, allocation_page(view))
    if as_json:
        output.print_json(view.document())
    else:
        output.show(view.heading, view.tables())
