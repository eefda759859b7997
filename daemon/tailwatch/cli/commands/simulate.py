from typing import Annotated

from typer import Option

from tailwatch.cli import options


def simulate(
    data: options.PlayedData = None,
    port: Annotated[
        int, Option(metavar="N", min=0, max=65535, help="On 127.0.0.1; 0 takes any that is free.")
    ] = 0,
    speed: options.Speed = 1.0,
    start: options.PlayedFrom = None,
    dates: options.DatesChoice = None,
    decimal: options.DecimalChoice = None,
) -> None:
    """Serve the simulated exchange alone, to try your own settings in Bybit's place."""
    from tailwatch.cli.inputs import Source
    from tailwatch.cli.signals import run_until_signalled
    from tailwatch.cli.simulated_market import SimulatedMarket
    from tailwatch.core import logs

    simulated = SimulatedMarket.choose(Source(data, dates, decimal) if data else None, start)
    logs.configure("text", "info")
    run_until_signalled(simulated.serve(port, speed))
