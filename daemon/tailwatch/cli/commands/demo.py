from typing import Annotated

from typer import Option

from tailwatch.cli import options


def demo(
    data: options.PlayedData = None,
    listen: Annotated[
        str, Option(metavar="HOST:PORT", help="Where HTTP is served.")
    ] = "127.0.0.1:9753",
    speed: options.Speed = 60.0,
    start: options.PlayedFrom = None,
    model: options.ModelChoice = options.Model.default,
    dates: options.DatesChoice = None,
    decimal: options.DecimalChoice = None,
    log_format: options.LogFormatChoice = None,
) -> None:
    """Run the real daemon against a simulated exchange on loopback."""
    from rich.console import Console

    from tailwatch.cli.inputs import Source
    from tailwatch.cli.jobs.demo_desk import MOST_SYMBOLS, run_demo
    from tailwatch.cli.signals import run_until_signalled
    from tailwatch.cli.simulated_market import SimulatedMarket
    from tailwatch.core import logs

    simulated = SimulatedMarket.choose(
        Source(data, dates, decimal) if data else None, start, MOST_SYMBOLS
    )
    console = Console(highlight=False)
    logs.configure(log_format or "text", "info", console if console.is_terminal else None)
    run_until_signalled(run_demo(simulated, listen, speed, model.value, console))
