import gzip
import json
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tailwatch.bybit import wire
from tailwatch.core.market_data import Candles, Ticker, Trades


def frame(topic, data):
    return json.dumps({"topic": topic, "type": "snapshot", "ts": 5, "data": data})


def check_against_json(raw):
    """Decode a frame, and compare it with what plain JSON parsing finds."""
    plain, decoded = json.loads(raw), wire.decode_frame(raw)
    if isinstance(decoded, Trades):
        assert [(t.time, t.price) for t in decoded.trades] == [
            (t["T"], float(t["p"])) for t in plain["data"]
        ]
    elif isinstance(decoded, Candles):
        expected = [(c["start"], float(c["close"]), c["confirm"]) for c in plain["data"]]
        assert [(c.start, c.close, c.confirm) for c in decoded.candles] == expected
    elif isinstance(decoded, Ticker):
        assert decoded.mark == (float(plain["data"].get("markPrice", 0)) or None)
    elif isinstance(decoded, wire.Ack):
        assert (decoded.success, decoded.message) == (plain["success"], plain["ret_msg"])
    else:
        assert not plain.get("topic", "").startswith(("publicTrade", "kline", "tickers"))
    return type(decoded).__name__


def test_every_captured_frame_is_read(market_data):
    captures = market_data / "bybit-captures"
    lines = [line for path in captures.glob("ws-*.jsonl") for line in path.read_text().splitlines()]
    assert Counter(map(check_against_json, lines)) == {
        "Ticker": 839,
        "Trades": 120,
        "Candles": 96,
        "Ack": 26,
        "Other": 2,
    }


def test_a_whole_captured_session_is_read(market_data):
    (path,) = (market_data / "bybit-captures").glob("cryptofeed-*.jsonl.gz")
    kinds = Counter()
    for record in map(json.loads, gzip.decompress(path.read_bytes()).splitlines()):
        if record["t"] == "http":
            kinds["reply"] += bool(
                wire.decode_reply(
                    record["data"].encode(), wire.Page[wire.InstrumentInfo]
                ).result.rows
            )
        elif "data" in record and record["t"] != "send":
            kinds[check_against_json(record["data"])] += 1
    assert kinds["reply"] == 2
    assert min(kinds[kind] for kind in ("Ticker", "Trades", "Candles", "Ack", "Other")) > 20


def test_every_captured_reply_is_read(market_data):
    captures = market_data / "bybit-captures"
    for category, count in (("linear", 800), ("spot", 557)):
        raw = gzip.decompress((captures / f"rest-instruments-info-{category}.json.gz").read_bytes())
        assert len(wire.decode_reply(raw, wire.Page[wire.InstrumentInfo]).result.rows) == count
    raw = (captures / "rest-kline-linear-60.json").read_bytes()
    rows = json.loads(raw)["result"]["list"]
    candles = wire.decode_reply(raw, wire.KlinePage).result.candles
    assert [(c.start, c.close) for c in candles] == [
        (int(row[0]), float(row[4])) for row in reversed(rows)
    ]


@pytest.mark.parametrize(
    ("data", "mark"),
    [
        ({"markPrice": "7.5"}, 7.5),
        ([{"markPrice": "7.5"}], 7.5),
        ({"ask1Price": "8"}, None),
        ({"markPrice": ""}, None),
    ],
)
def test_an_absent_mark_is_never_zero(data, mark):
    assert wire.decode_frame(frame("tickers.X", data)) == Ticker("X", 5, mark)


@pytest.mark.parametrize("price", ["0", "-1", "NaN", "inf", "", None])
def test_an_impossible_price_is_refused(price):
    with pytest.raises(wire.WireError):
        wire.decode_frame(frame("publicTrade.X", [{"T": 1, "p": price}]))


def test_an_error_reply_has_no_result():
    reply = wire.decode_reply(
        b'{"retCode":10001,"retMsg":"bad","result":{},"time":1}', wire.KlinePage
    )
    assert (reply.code, reply.message, reply.result) == (10001, "bad", None)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["T", "p", "markPrice", "start"]), inner)
    ),
    max_leaves=8,
)


@given(
    st.binary()
    | st.builds(frame, st.sampled_from(["publicTrade.X", "tickers.X", "kline.1.X", "kline"]), JSON)
)
def test_any_frame_gives_a_value_or_our_own_error(raw):
    try:
        decoded = wire.decode_frame(raw)
    except wire.WireError:
        return
    assert isinstance(decoded, wire.Frame)
