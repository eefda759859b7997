"""Mutations of good inputs, for each parser that we wrote.

A parser may refuse an input with its own error. Any other exception is a find, and so is a result
that breaks what its callers assume.
"""

import asyncio
import gzip
import json
import math
import random
import re
from types import SimpleNamespace

import numpy as np

from tailwatch.bybit import wire
from tailwatch.bybit.rest import Rest
from tailwatch.core.contracts import Contract
from tailwatch.core.market_data import OptionTicker
from tailwatch.core.symbols import factor_key, instrument_key
from tailwatch.files.positions import load_history, read_holdings
from tailwatch.files.prices import load_prices
from tailwatch.files.table import UNSTATED
from tailwatch.market.feed import Feed
from tailwatch.market.option_feed import checked_quote
from tailwatch_engine import InputError, Shock
from tailwatch_engine.core.times import format_time

T = 1_750_000_800
OPTION = "BTC-27NOV26-81000-C-USDT"

_ODD = (
    *("", " ", "0", "-0", "-1", "1e308", "1e999", "1e-320", "nan", "inf", "9" * 30, "9" * 5_000),
    *(
        "1,5",
        "1.500,5",
        "(5)",
        "5-",
        "5%",
        "$5",
        "0x10",
        "1_000",
        "²",
        "٣",
        "１２",
        "−5",
        "45000.5",
    ),
    *('"', "'", ",", ";", "\t", "|", "\n", "\r", "\0", "\ufeff", "\\", "\\ud800", ":", "-", "."),
    *("[", "]", "{", "}", "[]", "{}", "null", "true", "[" * 2_000, "<=", "q", "%", "e", "or worse"),
    *("0001-01-01", "9999-12-31T23:59:59Z", "2025-02-30", "03/04/2025", "24:00", "+25:00", "UTC+8"),
    *("Total", "time", "date", "close", "symbol", "side", "size", "price", "category", "Sell"),
    *("spot", "inverse", "option", "iv:", "USDT", "USD", "PERP", "31FEB", "00", OPTION),
)
_TOKEN = re.compile(r"[\w.]+|.", re.DOTALL)


def mutated(rng, text):
    for _ in range(rng.choice((1, 1, 2, 3, 8))):
        parts = text.splitlines(keepends=True) if rng.random() < 0.25 else _TOKEN.findall(text)
        parts = parts or [""]
        # A header decides the most, so early places are chosen more often.
        place, other = int(len(parts) * rng.random() ** 2), rng.choice(parts)
        odd, here = rng.choice(_ODD), parts[place]
        if rng.random() < 0.1:
            parts = [odd if part == here else part for part in parts]
        elif rng.random() < 0.1:
            parts = parts[:place]
        else:
            parts[place] = rng.choice((odd, odd, odd + here, here + odd, "", other, here * 2))
        text = "".join(parts)[:50_000]
    return text


def _encoded(rng, text):
    raw = text.encode(rng.choice(("utf-8",) * 8 + ("utf-16", "cp1252")), "replace")
    if rng.random() < 0.05:
        raw = gzip.compress(raw, mtime=0)
    if raw and rng.random() < 0.05:
        place = rng.randrange(len(raw))
        raw = raw[:place] + rng.randbytes(1) + raw[place + 1 :]
    return raw


def _price_files():
    rows = [(T + 60 * n, 100 + n, 102 + n, 99 + n, 101 + n, 5) for n in range(12)]

    def table(header, line):
        return header + "".join(
            line.format(*row, ms=1000 * row[0], iso=format_time(row[0])) + "\n" for row in rows
        )

    return [
        table("timestamp,open,high,low,close,volume\n", "{ms},{1},{2},{3},{4},{5}"),
        table("", "{0},{1},{2},{3},{4},{5}"),
        table("A title\nDate;Close\n", "{iso};1.{4},50") + "Total;9\n",
        table("time,BTCUSDT,ETHUSDT\n", "{iso},{4},{1}"),
        table("Price,Close,Close\nTicker,BTC-USD,ETH-USD\nDate,,\n", "{iso},{4},{1}"),
        table("time,symbol,close\n", "{0},BTCUSDT,{4}\n{0},ETHUSDT,{1}"),
        table("timestamp,side,size,price\n", "{0}.25,Buy,{5},{4}"),
        "Time (UTC+8),close\n" + "".join(f"{45000 + n / 24:.6f},{100 + n}\n" for n in range(12)),
        json.dumps(rows),
        json.dumps([{"time": row[0], "close": row[4]} for row in rows]),
        json.dumps({"result": {"list": [list(map(str, row)) for row in rows]}, "time": 2000 * T}),
    ]


def _check_prices(raw, folder):
    suffix = "json" if raw[:1] in (b"[", b"{") else "csv"
    (path := folder / f"BTCUSDT.{suffix}{'.gz' * raw.startswith(bytes([31, 139]))}").write_bytes(
        raw
    )
    for bars in load_prices(path).found.values():
        assert (np.diff(bars.starts) > 0).all()
        assert ((bars.close > 0) & np.isfinite(bars.close)).all()
        assert not (bars.starts % bars.seconds).any()


_POSITION_FILES = [
    f"symbol,size,side,category,entry_price\nBTCUSDT,2,Buy,linear,99000\n{OPTION},1.5,Sell,,\n",
    "Book\nticker;qty;note\nBTC/USDT;1.500,25;a\nethusdt;(30);b\nTotal;1.470,25;\n",
    "time,symbol,size\n2025-10-09T08:00Z,BTCUSD,2000\n2025-10-10T08:00Z,ETHUSDT,-30\n",
    "symbol,size,positionIdx,multiplier,value\nBTCUSDT,2,1,1,5\nBTCUSDT,3,2,1,-7\n",
    json.dumps([{"symbol": "BTCUSDT", "size": "2", "side": "Sell", "avgPrice": "9"}]),
]


def _check_positions(raw, folder):
    (path := folder / f"book.{'json' if raw[:1] == b'[' else 'csv'}").write_bytes(raw)
    for book in [*load_history(path, UNSTATED).found.values(), read_holdings(path)]:
        assert all(math.isfinite(holding.position().size) for holding in book)


def _frames():
    prices = {"open": "9", "high": "11", "low": "8", "close": "10", "volume": "1"}
    marks = {"markPrice": "10", "lastPrice": "10", "indexPrice": "10", "fundingRate": "0.0001"}
    row = {"symbol": "BTCUSDT", "side": "Buy", "size": "1", "entryPrice": "9", "seq": 5}
    topics = {
        "publicTrade.BTCUSDT": [{"T": 1000 * T + n, "p": "10.5", "BT": False} for n in (1, 2, 3)],
        "kline.1.BTCUSDT": [{"start": 1000 * (T - 60), "confirm": True, **prices}],
        "tickers.BTCUSDT": marks,
        f"tickers.{OPTION}": {"symbol": OPTION, "underlyingPrice": "10", "markPriceIv": "0.5"}
        | marks,
        "position": [row | {"category": "linear", "updatedTime": "1", "leverage": "10"}],
        "wallet": [{"totalEquity": "5", "coin": [{"coin": "BTC", "walletBalance": "1"}]}],
    }
    frames = [{"topic": topic, "ts": 1000 * T, "data": data} for topic, data in topics.items()]
    frames += [{"op": "subscribe", "success": False, "ret_msg": "no", "req_id": "1"}]
    frames += [{"type": "COMMAND_RESP", "data": {"successTopics": ["a"], "failTopics": []}}]
    return [json.dumps(frame, separators=(",", ":")) for frame in frames]


def _check_frame(raw, folder):
    """It is also given to a feed, between good frames, which must then still have a price."""
    tasks = SimpleNamespace(keep_running=id)
    feed = Feed(Rest(None, "", 1), "", 30, {}, tasks, asyncio.Event().set)
    feed.configure(["BTCUSDT"], {60: 60})
    good = PARSERS["frames"][0][0].encode()
    for each in (good, raw, good):
        feed._stream_of("BTCUSDT")._handle(each)
    assert all(0 < quote.price < math.inf for quote in feed.take().quotes.values())
    if isinstance(frame := wire.decode_frame(raw), OptionTicker):
        quote = checked_quote(frame)
        assert not quote or 0 < quote.forward * quote.volatility < math.inf


def _check_symbol(raw, folder):
    key = instrument_key(text := raw.decode(errors="replace"))
    assert instrument_key(key) == key
    assert not (listing := Contract.of(key).listing) or listing.symbol == key
    if option := Contract.of(key).option:
        assert 0 < option.strike < math.inf
        format_time(option.expiry)
    else:
        factor_key(text)


def _check_shock(raw, folder):
    shock = Shock.parse("BTCUSDT", raw.decode(errors="replace"))
    assert -1 < shock.value < math.inf
    assert "inf" not in str(shock)


# Each parser's good inputs, and its check.
PARSERS = {
    "prices": (_price_files(), _check_prices),
    "positions": (_POSITION_FILES, _check_positions),
    "frames": (_frames(), _check_frame),
    "symbols": (
        [
            OPTION,
            "option:eth-3jan25-0.5-p",
            "BTCUSDT-25SEP26",
            "inverse:BTCUSDU26",
            "BTC/USDT:USDT",
        ],
        _check_symbol,
    ),
    "shocks": (["-15%", "<=q1%", "-0.15 or worse", ">= 1.5e1 %", "q 99.5%"], _check_shock),
}


def case(parser, seed):
    rng = random.Random(seed)
    return _encoded(rng, mutated(rng, rng.choice(PARSERS[parser][0])))


def is_accepted(parser, raw, folder):
    """Raises on a find."""
    try:
        PARSERS[parser][1](raw, folder)
    except (InputError, wire.WireError):
        return False
    return True
