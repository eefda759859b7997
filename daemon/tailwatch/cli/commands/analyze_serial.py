from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from tailwatch.cli import options


class Method(StrEnum):
    eml = "eml"
    ifm = "ifm"
    cml = "cml"


class Simultaneous(StrEnum):
    merge = "merge"
    keep = "keep"


def serial(
    data: options.Data,
    symbol: Annotated[
        str | None, Option(metavar="NAME", help="By default BTC, or else the first.")
    ] = None,
    order: Annotated[int, Option(min=1, max=10, help="Of the longer Gaussian chain.")] = 2,
    lags: Annotated[int, Option(min=1, max=500, help="Of the auto-concordance.")] = 12,
    simultaneous: Annotated[
        Simultaneous, Option(help="Whether trades that share a time count as one order.")
    ] = Simultaneous.merge,
    method: Annotated[
        Method, Option(help="Whose best chain gives the quantiles and the simulation.")
    ] = Method.cml,
    simulate: Annotated[
        Path | None, Option(metavar="OUT.csv", help="Write a series drawn from that chain.")
    ] = None,
    length: Annotated[int, Option(min=1, max=1_000_000, help="Of the simulated series.")] = 10_000,
    seed: Annotated[int, Option(min=0, help="Of the simulated series.")] = 0,
    report: options.Report = None,
    dates: options.DatesChoice = None,
    decimal: options.DecimalChoice = None,
    columns: options.Columns = None,
    as_json: options.Json = False,
) -> None:
    """Fit copula Markov chains to returns and, in a dump of trades, to their durations."""
    from tailwatch.cli import inputs, output
    from tailwatch.cli.views import serial as view
    from tailwatch.core.symbols import clean_symbol
    from tailwatch_engine.core.errors import error_context
    from tailwatch_engine.core.times import format_duration
    from tailwatch_engine.data.bars import Bars
    from tailwatch_engine.research.serial import series, study

    output.check_writable(simulate, report)
    name, records = inputs.Source(data, dates, decimal, columns).read_one(
        symbol and clean_symbol(symbol)
    )
    with error_context(data):
        if isinstance(records, Bars):
            subjects = [series.bar_returns(records)]
            heading = f"{name}: {len(records):,} bars of {format_duration(records.seconds)}"
        else:
            orders = records.orders()
            events = orders if simultaneous == Simultaneous.merge else records
            subjects = [series.trade_returns(events), series.trade_durations(events)]
            heading = f"{name}: {len(records):,} trades at {len(orders):,} distinct times"
    studies = []
    for subject in subjects:
        with output.progress(f"Fitting the {subject.name}", 0, 1) as reached:
            studies.append(study.study_series(subject, order, lags, method.value, reached))
    for note in (note for each in studies for note in each.notes):
        output.warn(note)
    if simulate:
        output.write_csv(simulate, *view.simulation(studies, length, seed))
    if report:
        from tailwatch.cli.reports.serial import serial_page

        output.write_text(report, serial_page(heading, studies))
    if as_json:
        source = {"bars" if isinstance(records, Bars) else "trades": len(records)}
        documents = {each.series.name: view.document(each) for each in studies}
        output.print_json({"symbol": name, **source, **documents})
    else:
        output.show(heading, [table for each in studies for table in view.tables(each)])
