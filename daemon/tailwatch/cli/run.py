from pathlib import Path
from typing import Annotated

from typer import Option

from tailwatch.cli import options


def run(
    config: Annotated[Path | None, Option(metavar="FILE", help="Settings, in TOML.")] = None,
    log_format: options.LogFormatChoice = None,
) -> None:
    """Run the daemon. With no settings it watches BTC, ETH and SOL on Bybit."""
    from tailwatch import logs
    from tailwatch.cli.lifetime import run_until_signalled
    from tailwatch.service import Service
    from tailwatch.settings_file import load_settings

    settings = load_settings(config)
    logs.configure(log_format or settings.log.format, settings.log.level)
    run_until_signalled(Service(settings).run())
