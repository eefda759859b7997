"""Works out the library's path of each class of coin, and writes files/crashes.json.

    python -m benchmarks.crash_classes

A crash is cut into a few bars. Each hour in which a class was at its furthest is a bar of its own,
and so is each stretch between those. Before 2022 most crashes have only daily prices.
"""

import json
import os
from functools import cache
from pathlib import Path

import numpy as np

from tailwatch.core.contracts import Contract
from tailwatch.files.crashes import LIBRARY
from tailwatch.files.prices import read_prices
from tailwatch_engine.core.times import DAY, HOUR, format_time, parse_time
from tailwatch_engine.risk.crashes import LARGE_COINS
from tailwatch_engine.risk.paths import AT_HIGH, AT_LOW, coarsened
from tailwatch_engine.risk.periods import Period

# The name, the first day, the number of days, whether it was a squeeze, and what happened.
CRASHES = (
    ("2019-04-02", "2019-04-02", 2, True, "BTC breaks out of its winter range"),
    ("2019-09-24", "2019-09-24", 1, False, "The fall after Bakkt's launch"),
    ("2019-10-26", "2019-10-25", 2, True, "China praises blockchains"),
    ("2020-03-12", "2020-03-12", 2, False, "The Covid crash"),
    ("2021-02-08", "2021-02-08", 1, True, "Tesla buys BTC"),
    ("2021-05-19", "2021-05-19", 1, False, "China's ban, and mass liquidations"),
    ("2021-12-04", "2021-12-03", 2, False, "A weekend of liquidations"),
    ("2022-05-11", "2022-05-11", 2, False, "Terra and LUNA collapse"),
    ("2022-06-13", "2022-06-13", 2, False, "Celsius halts withdrawals"),
    ("2022-11-08", "2022-11-08", 2, False, "FTX fails"),
    ("2023-03-11", "2023-03-10", 2, False, "USDC loses its peg"),
    ("2023-03-13", "2023-03-12", 2, True, "The rally after the banks' rescue"),
    ("2023-10-23", "2023-10-23", 1, True, "Hopes of a BTC fund"),
    ("2024-04-13", "2024-04-12", 2, False, "Iran strikes Israel"),
    ("2024-05-20", "2024-05-20", 2, True, "Hopes of an ETH fund"),
    ("2024-08-05", "2024-08-04", 2, False, "The yen carry trade unwinds"),
    ("2025-02-03", "2025-02-02", 2, False, "The first tariffs"),
    ("2025-03-02", "2025-03-02", 1, True, "A US reserve of coins is announced"),
    ("2025-05-08", "2025-05-08", 2, True, "ETH's short squeeze"),
    ("2025-10-10", "2025-10-10", 1, False, "Tariffs on China, and record liquidations"),
    ("2026-02-05", "2026-02-05", 2, False, "BTC falls to $60,000"),
)
# In order of preference. The daily set serves only where these have nothing.
HOURLY = ("binance-mixed-1h-wide", "binance-spot-1h", "binance-spot-1m-2021-05")
DAILY = "binance-spot-1d"
# The files for each of the other classes. "peg long" is the worst stablecoin on record then.
OTHERS = {
    "USDC": ("bybit-stable-1h/USDCUSDT.csv.gz", "depeg-1m/kraken-USDCUSD-2023-03.csv.gz"),
    "peg long": ("bybit-stable-1h/USDEUSDT.csv.gz", "depeg-1m/kraken-USDCUSD-2023-03.csv.gz"),
    "iv:BTC": ("deribit-dvol-1h/BTC.csv.gz",),
    "iv:ETH": ("deribit-dvol-1h/ETH.csv.gz",),
}
FEWEST_IN_A_CLASS = 3  # with fewer, it takes every coin but BTC and ETH


@cache
def read(name):
    return read_prices(Path(os.environ["MARKET_DATA"], name))


def moves_in(period, names, bar):
    """By symbol, from the first of these sets that has it."""
    found = {}
    for name in names:
        for symbol, bars in read(name).items():
            if symbol not in found and (moves := period.moves_in(symbol, bars, bar)) is not None:
                found[symbol] = moves
    return found


def coins_in(period):
    """The size of bar, and the moves of every coin that the data has then."""
    if hourly := moves_in(period, HOURLY, HOUR):
        return HOUR, {Contract.of(symbol).coin: each for symbol, each in hourly.items()}
    return DAY, {Contract.of(s).coin: each for s, each in moves_in(period, [DAILY], DAY).items()}


def members(coins):
    others = [coin for coin in coins if coin not in ("BTC", "ETH")]
    large, small = ([c for c in others if (c in LARGE_COINS) == is_large] for is_large in (1, 0))
    named = {"large": large, "small": small}
    return {
        name: each if len(each) >= FEWEST_IN_A_CLASS else others for name, each in named.items()
    }


def entry(name, first, days, is_squeeze, title):
    period = Period(parse_time(first), parse_time(first) + days * DAY)
    bar, coins = coins_in(period)
    groups = {name: [coins[c] for c in each] for name, each in members(coins).items()}
    single = {coin: coins[coin] for coin in ("BTC", "ETH")}
    for kind, files in OTHERS.items():
        if found := moves_in(period, files, bar):
            single[kind] = next(iter(found.values()))
    leaders = [coins["BTC"], coins["ETH"], *(np.median(each, axis=0) for each in groups.values())]
    furthest = [x[:, AT_HIGH].argmax() if is_squeeze else x[:, AT_LOW].argmin() for x in leaders]
    if "peg long" in single and single["peg long"].min() < -0.01:
        furthest.append(single["peg long"][:, AT_LOW].argmin())
    edges = period.edges(bar)
    cuts = sorted({0, len(edges) - 1, *furthest, *(row + 1 for row in furthest)})
    firsts = np.array(cuts[:-1])
    classes = {kind: coarsened(each, firsts) for kind, each in single.items()}
    for kind, group in groups.items():
        quartiles = np.quantile([coarsened(each, firsts) for each in group], [0.25, 0.75], axis=0)
        classes[f"{kind} long"], classes[f"{kind} short"] = quartiles
    head = {"name": name, "title": title, "is_squeeze": is_squeeze}
    head["edges"] = [format_time(edge) for edge in edges[cuts]]
    rows = (f'  "{kind}": {(each.round(3) + 0.0).tolist()}' for kind, each in classes.items())
    return json.dumps(head).removesuffix("}") + ', "classes": {\n' + ",\n".join(rows) + "}}"


if __name__ == "__main__":
    LIBRARY.write_text("[\n" + ",\n".join(entry(*each) for each in CRASHES) + "\n]\n")
