from pathlib import Path
from typing import Annotated

from typer import Option

from tailwatch.cli import options


def demo(
    data: Annotated[
        Path | None,
        Option(metavar="DATA", help="Real prices to play; by default a synthetic market."),
    ] = None,
    listen: Annotated[
        str, Option(metavar="HOST:PORT", help="Where HTTP is served.")
    ] = "127.0.0.1:9753",
    speed: Annotated[float, Option(metavar="N", min=0.01, help="Market seconds a second.")] = 60.0,
    start: Annotated[
        str | None,
        Option(
            metavar="TIME", help="Where to start in DATA; by default before its worst late fall."
        ),
    ] = None,
    model: options.ModelChoice = options.Model.default,
    dates: options.DatesChoice = None,
    decimal: options.DecimalChoice = None,
    log_format: options.LogFormatChoice = None,
) -> None:
    """Run the real daemon against a simulated exchange on loopback."""
    from rich.console import Console

    from tailwatch import logs
    from tailwatch.cli.demo_stage import Stage
    from tailwatch.cli.inputs import Source
    from tailwatch.cli.lifetime import run_until_signalled

    stage = Stage.of_files(Source(data, dates, decimal), start) if data else Stage.synthetic(start)
    console = Console(highlight=False)
    logs.configure(log_format or "text", "info", console if console.is_terminal else None)
    run_until_signalled(stage.perform(listen, speed, model.value, console))
