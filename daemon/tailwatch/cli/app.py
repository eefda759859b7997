"""The commands, and how their errors end the process."""

import sys
from importlib.metadata import version
from typing import Annotated

import typer

from tailwatch.cli.commands import (
    alarms,
    analyze_allocate,
    analyze_changes,
    analyze_compare,
    analyze_fit,
    analyze_serial,
    backtest,
    check,
    demo,
    doctor,
    export,
    fetch,
    init,
    report,
    risk,
    run,
    simulate,
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
analyze = typer.Typer(no_args_is_help=True, help="Batch studies of price files.")

for command in (
    init.init,
    doctor.doctor,
    run.run,
    demo.demo,
    simulate.simulate,
    check.check,
    risk.risk,
    backtest.backtest,
    alarms.alarms,
    fetch.fetch,
    export.export,
    report.report,
):
    app.command()(command)
for study in (
    analyze_fit.fit,
    analyze_changes.changes,
    analyze_compare.compare,
    analyze_serial.serial,
    analyze_allocate.allocate,
):
    analyze.command()(study)
app.add_typer(analyze, name="analyze")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"tailwatch {version('tailwatch')}")
        raise typer.Exit


@app.callback()
def tailwatch(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Live VaR, CVaR and stress for a crypto book. It never places an order."""


def run_app() -> int:
    try:
        app(prog_name="tailwatch")
    except Exception as error:
        from tailwatch_engine.core.errors import InputError, TailwatchError

        mistake = error
        while isinstance(mistake, ExceptionGroup):
            mistake = mistake.exceptions[0]
        if not isinstance(mistake, TailwatchError):
            raise
        for line in str(mistake).splitlines():
            print(f"tailwatch: {line}", file=sys.stderr)
        return 2 if isinstance(mistake, InputError) else 1
    return 0
