from collections.abc import Callable, Iterable, Iterator
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from tailwatch.cli import options

if TYPE_CHECKING:
    from tailwatch_engine.core.mapping import Mapper


def compare(
    data: options.Data,
    symbols: Annotated[
        str | None,
        Option(
            metavar="A,B", help="The first is paired with each other; by default the first two."
        ),
    ] = None,
    models: Annotated[
        str | None, Option(metavar="LIST", help="Such as gpcc-t,hmm; by default all.")
    ] = None,
    last: Annotated[
        int | None,
        Option(metavar="N", help="Score the last N rows; by default 1,000, or all with --paper."),
    ] = None,
    refit_every: Annotated[
        int | None, Option(metavar="K", help="Refit every K rows; by default 50.")
    ] = None,
    window: Annotated[
        int | None, Option(metavar="ROWS", help="What a copula is fitted on; by default 1,000.")
    ] = None,
    paper: Annotated[
        bool,
        Option("--paper", help="Marginals as in the GPCC paper: AR(1)-GJR, with empirical shocks."),
    ] = False,
    resume: Annotated[
        Path | None, Option(metavar="FILE", help="Keep finished fits here, and skip those kept.")
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    report: options.Report = None,
    dates: options.DatesChoice = None,
    decimal: options.DecimalChoice = None,
    columns: options.Columns = None,
    as_json: options.Json = False,
) -> None:
    """Rank models of a pair's dependence by how well they predict the next row."""
    from tailwatch.cli import inputs, output
    from tailwatch.cli.jobs.resume import resuming
    from tailwatch.cli.views import compare as view
    from tailwatch.workers.pool import open_pool
    from tailwatch_engine.core.errors import FitError, InputError, error_context
    from tailwatch_engine.model.challenger_names import check_model
    from tailwatch_engine.research.challengers.trials import MODELS
    from tailwatch_engine.research.compare.ranking import ModelComparison

    output.check_writable(report, resume)
    with error_context("--models"):
        names = [check_model(name.strip()) for name in models.split(",")] if models else [*MODELS]
    bars = inputs.load_symbols(inputs.Source(data, dates, decimal, columns), symbols)
    first, *others = bars
    if not others:
        raise InputError(f"a comparison needs two symbols, and there is only {first}")
    contests, unusable = [], {}
    for other in others:
        pair = {first: bars[first], other: bars[other]}
        try:
            contests.append(
                ModelComparison.of(
                    pair, names, scored=last, stride=refit_every, window=window, paper=paper
                )
            )
        except InputError as error:
            unusable[f"{first}/{other}"] = error
    if not contests:
        raise InputError("\n".join(f"{name}: {error}" for name, error in unusable.items()))
    left_out = [f"{name} is left out: {error}" for name, error in unusable.items()]
    with (
        open_pool(workers, scheduler) as pool,
        resuming(resume, pool) as mapper,
        output.progress("Comparing", 0, sum(contest.jobs for contest in contests)) as reached,
    ):
        counting = _counting(mapper, reached)
        comparisons = []
        for contest in contests:
            try:
                comparisons.append(contest.run(counting))
            except FitError as error:
                left_out.append(f"{'/'.join(contest.symbols)} is left out: {error}")
    if not comparisons:
        raise FitError("\n".join(left_out))
    for warning in (*left_out, *view.warnings(comparisons)):
        output.warn(warning)
    if report:
        from tailwatch.cli.reports.compare import compare_page

        output.write_text(report, compare_page(comparisons))
    if as_json:
        output.print_json(view.document(comparisons))
    else:
        output.show(view.heading(comparisons), view.tables(comparisons))


def _counting(mapper: "Mapper", reached: Callable[[float], None]) -> "Mapper":
    done = count(1)

    def counted(function: Callable[[Any], Any], jobs: Iterable[Any], /) -> Iterator[Any]:
        for result in mapper(function, jobs):
            reached(next(done))
            yield result

    return counted
