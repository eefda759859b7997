from pathlib import Path
from typing import Annotated

from typer import Option

from tailwatch.cli import options


def report(
    day: Annotated[
        str | None, Option(metavar="DATE", help="In UTC. By default, the last on record.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE.html", help="By default, tailwatch-DATE.html.")
    ] = None,
    config: options.Config = None,
    state_dir: options.StateDir = None,
) -> None:
    """Write one day's report as a single page. The daemon may be running."""
    from tailwatch.cli import output
    from tailwatch.cli.jobs.day_record import read_day
    from tailwatch.cli.reports.day import day_page
    from tailwatch.files.settings import load_settings
    from tailwatch_engine.core.errors import error_context
    from tailwatch_engine.core.times import parse_time

    output.check_writable(out)
    with error_context("--day"):
        time = None if day is None else parse_time(day)
    found = read_day(state_dir or load_settings(config).state_dir, time)
    path = out or Path(f"tailwatch-{found.date}.html")
    output.write_text(path, day_page(found))
    print(f"Wrote the report of {found.date} to {path}")
