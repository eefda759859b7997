"""The arguments that several commands share. Nothing here is slow to import."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


class Model(StrEnum):
    default = "default"
    classic = "classic"
    vine = "vine"


class Innovations(StrEnum):
    normal = "normal"
    t = "t"
    skewt = "skewt"


class Dates(StrEnum):
    day_first = "day-first"
    month_first = "month-first"


class Decimal(StrEnum):
    point = "point"
    comma = "comma"


class Network(StrEnum):
    mainnet = "mainnet"
    testnet = "testnet"
    demo = "demo"
    simulator = "simulator"


class LogFormat(StrEnum):
    text = "text"
    json = "json"


Data = Annotated[
    Path,
    Argument(
        metavar="DATA",
        help="A folder with a file a symbol, one file with a column a symbol, or a state_dir.",
    ),
]
Weights = Annotated[
    str, Option(metavar="W", help="Fixed notionals, as in BTCUSDT=0.5,ETHUSDT=-0.2.")
]
WeightsOrBook = Annotated[
    str | None,
    Option("--weights", metavar="W", help="Fixed notionals, as in BTCUSDT=0.5,ETHUSDT=-0.2."),
]
Book = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="Positions in place of --weights; with a time column, a history of them.",
    ),
]
Quotes = Annotated[
    Path | None,
    Option(metavar="FILE", help="Options' quotes: timestamp,symbol,underlying_price,mark_iv."),
]
Implied = Annotated[
    Path | None,
    Option(metavar="DIR", help="Bars of each coin's 30-day implied volatility, such as BTC.csv."),
]
CalendarChoice = Annotated[
    str | None,
    Option(
        "--calendar",
        metavar="FILE",
        help="Events as time,kind, added to the built-in ones; `none` for no calendar at all.",
    ),
]
Horizon = Annotated[str, Option(metavar="H", help="A multiple of the bar, such as 5m, 1h or 24h.")]
Start = Annotated[
    str, Option(metavar="TIME", help="The first forecast; what comes before is history.")
]
End = Annotated[str | None, Option(metavar="TIME", help="Ignore the bars that close after this.")]
ModelChoice = Annotated[Model, Option("--model", help="The risk model.")]
Draws = Annotated[int | None, Option(metavar="N", help="Simulated outcomes for each forecast.")]
Confidences = Annotated[
    str, Option("--confidences", "--confidence", metavar="LIST", help="The levels of VaR and CVaR.")
]
Symbols = Annotated[
    str | None, Option(metavar="A,B", help="The symbols; by default the first two.")
]
InnovationsChoice = Annotated[
    Innovations, Option("--innovations", help="The marginals' shocks, whose CDF is the transform.")
]
DatesChoice = Annotated[Dates | None, Option("--dates", help="How to read 03/04/2025 in files.")]
DecimalChoice = Annotated[Decimal | None, Option("--decimal", help="How to read 1,234 in files.")]
Columns = Annotated[
    list[str] | None,
    Option(
        "--columns",
        metavar="ROLE=NAME",
        help="Name a file's columns, as in size=Qty,side=L/S or start=Day,close=Last.",
    ),
]
PlayedData = Annotated[
    Path | None, Option(metavar="DATA", help="Real prices to play; by default a synthetic market.")
]
PlayedFrom = Annotated[
    str | None,
    Option(metavar="TIME", help="Where to start in DATA; by default before its worst late fall."),
]
Speed = Annotated[float, Option(metavar="N", min=0.01, help="Market seconds a second.")]
Config = Annotated[Path | None, Option(metavar="FILE", help="Settings, in TOML.")]
Shard = Annotated[
    str | None, Option(metavar="I/N", help="Serve only the Ith of N shares of the portfolios.")
]
Workers = Annotated[
    int | None, Option(metavar="N", help="Worker processes; by default one for each core.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Use the Dask cluster with this scheduler instead.")
]
Cost = Annotated[float, Option(metavar="SHARE", help="Of each dollar traded.")]
Json = Annotated[bool, Option("--json", help="Print one JSON document, and nothing else.")]
Report = Annotated[
    Path | None, Option(metavar="OUT.html", help="Write a one-file report with charts.")
]
LogFormatChoice = Annotated[LogFormat | None, Option("--log-format", help="Overrides log.format.")]

ACCOUNT, SIMULATOR_PORT = "desk", 9754  # in the settings that `init` writes
DEFAULT_CONFIDENCES = "0.95,0.99"
DEFAULT_FEE, DEFAULT_SLIPPAGE = 0.00055, 0.0002
StateDir = Annotated[Path | None, Option(metavar="DIR", help="Overrides the settings' state_dir.")]
