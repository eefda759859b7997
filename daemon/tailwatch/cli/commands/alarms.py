from collections import Counter
from dataclasses import replace
from typing import Annotated

from typer import Option

from tailwatch.cli import options


def alarms(
    data: options.Data,
    weights: options.Weights,
    horizon: options.Horizon,
    start: options.Start,
    end: options.End = None,
    budget: Annotated[
        float | None, Option(metavar="N", help="False alarms a year, for all detectors together.")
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
    """Replay price files, and list the alarms that the daemon would have raised."""
    from tailwatch.api.alarm_documents import incident_entry
    from tailwatch.cli import inputs, output
    from tailwatch.cli.holdings import of_weights
    from tailwatch.cli.views.risk import caveats
    from tailwatch_engine import InputError, Replay
    from tailwatch_engine.core.times import format_time

    source = inputs.Source(data, dates, decimal, columns)
    study = inputs.load_study(
        source, [of_weights(weights)], horizon, model, draws, confidences, calendar
    )
    config = study.config if budget is None else replace(study.config, false_alarms_per_year=budget)
    first, last = study.span(start, end)
    replay = Replay(config, study.bars)
    with output.progress("Replaying", first, last) as reached:
        entries = list(map(incident_entry, replay.incidents(first, last, reached)))
    (result,) = replay.monitor.snapshot(explore=False).horizons
    if missing := result.portfolios[0].missing:
        raise InputError(f"the book cannot be watched up to {format_time(last)}: {missing.detail}")
    for caveat in caveats(result, sized=False):
        output.warn(caveat)
    if as_json:
        output.print_json({"alarms": entries})
        return
    rows = [
        [
            entry.time[:16].replace("T", " "),
            f"{entry.kind}\n{entry.severity}",
            entry.summary
            + (f" Also: {', '.join(entry.subjects[1:])}." if entry.subjects[1:] else ""),
        ]
        for entry in entries
    ]
    counts = [
        [kind, str(count)] for kind, count in Counter(entry.kind for entry in entries).most_common()
    ]
    tables = [
        output.Table("", ["Time (UTC)", "Kind", "What happened"], rows, words=3),
        output.Table("", ["Kind", "Incidents"], counts),
    ]
    heading = f"{len(entries)} incidents from {format_time(first)} to {format_time(last)}"
    output.show(heading, tables if entries else [])
