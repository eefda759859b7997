from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tailwatch.cli import options


class Category(StrEnum):
    linear = "linear"
    spot = "spot"
    inverse = "inverse"


def fetch(
    out: Annotated[Path, Argument(metavar="OUT", help="The folder, which then serves as DATA.")],
    symbols: Annotated[
        str, Option(metavar="A,B", help="As Bybit spells them.")
    ] = "BTCUSDT,ETHUSDT,SOLUSDT",
    bar: Annotated[str, Option(metavar="SIZE", help="Such as 1m, 15m, 1h or 1d.")] = "15m",
    start: Annotated[
        str | None, Option(metavar="TIME", help="By default, a year before the end.")
    ] = None,
    end: Annotated[str | None, Option(metavar="TIME", help="By default, now.")] = None,
    category: Annotated[Category, Option(help="The kind of market.")] = Category.linear,
    config: options.Config = None,
) -> None:
    """Download Bybit's closed bars for backtests. Run it again to resume, or to catch up."""
    import asyncio

    from tailwatch.cli.jobs.fetch_files import Download, fetch_files
    from tailwatch.files.settings import load_settings

    download = Download.parse(symbols, category.value, bar, start, end)
    asyncio.run(fetch_files(download, out, load_settings(config).bybit))
