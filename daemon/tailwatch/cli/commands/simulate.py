from pathlib import Path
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
    replay: Annotated[
        Path | None, Option(metavar="FILE", help="Serve what `doctor --record` saved, instead.")
    ] = None,
    contract: Annotated[
        list[str] | None,
        Option(metavar="SYMBOL", help="List this too, at its coin's price: ETHPERP, BTC-27MAR26."),
    ] = None,
) -> None:
    """Serve the simulated exchange alone, to try your own settings in Bybit's place."""
    from tailwatch.cli.inputs import Source
    from tailwatch.cli.jobs.recorded_exchange import serve_recording
    from tailwatch.cli.signals import run_until_signalled
    from tailwatch.cli.simulated_market import SimulatedMarket
    from tailwatch.core import logs
    from tailwatch.files.recording import read_recording
    from tailwatch_engine.core.errors import InputError

    logs.configure("text", "info")
    if replay and (data or start or speed != 1 or contract):
        raise InputError("--replay: it cannot go with --data, --start, --speed or --contract")
    if replay:
        run_until_signalled(serve_recording(read_recording(replay), port))
    simulated = SimulatedMarket.choose(Source(data, dates, decimal) if data else None, start)
    run_until_signalled(simulated.with_contracts(contract or []).serve(port, speed))
