from pathlib import Path
from typing import Annotated

from typer import Option

from tailwatch.cli import options


def check(
    config: Annotated[Path, Option(metavar="FILE", help="Settings, in TOML.")],
    shard: options.Shard = None,
) -> None:
    """Validate settings. It works offline, so it cannot tell whether Bybit lists a symbol."""
    from tailwatch.cli.output import warn
    from tailwatch.files.positions import read_holdings
    from tailwatch.files.settings import load_settings
    from tailwatch_engine.core.times import format_duration

    settings = load_settings(config, shard)
    for path in filter(None, (portfolio.file for portfolio in settings.served.values())):
        read_holdings(path)
    for warning in settings.warnings:
        warn(warning)
    print(f"{config}: valid")
    print(f"  portfolios: {', '.join(settings.served)}")
    print(f"  symbols:    {', '.join(settings.instruments)}")
    print(f"  horizons:   {', '.join(map(format_duration, settings.risk.horizons))}")
    print(f"  scenarios:  {', '.join(settings.scenarios) or 'none'}")
