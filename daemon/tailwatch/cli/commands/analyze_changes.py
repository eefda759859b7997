from tailwatch.cli import options


def changes(
    data: options.Data,
    symbols: options.Symbols = None,
    innovations: options.InnovationsChoice = options.Innovations.t,
    report: options.Report = None,
    dates: options.DatesChoice = None,
    decimal: options.DecimalChoice = None,
    columns: options.Columns = None,
    as_json: options.Json = False,
) -> None:
    """Test a pair's copula, date its changes, and compare static with dynamic risk."""
    from tailwatch.cli import inputs, output
    from tailwatch.cli.views import changes as views
    from tailwatch_engine.research.changes.study import STEPS, analyse_changes
    from tailwatch_engine.research.sample import FilteredSample

    output.check_writable(report)
    source = inputs.Source(data, dates, decimal, columns)
    bars = inputs.load_symbols(source, symbols)
    with output.progress("Analysing", 0, STEPS) as reached:
        sample = FilteredSample.of(bars, innovations.value)
        view = views.ChangesView(sample, analyse_changes(sample, reached))
    if report:
        from tailwatch.cli.reports.changes import changes_page

        output.write_text(report, changes_page(view))
    if as_json:
        output.print_json(view.document())
    else:
        output.show(view.heading, view.tables())
