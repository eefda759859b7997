import gzip
import json

import pytest

from tailwatch.files.recording import read_recording
from tailwatch_engine import InputError

# As the first format was written. Every later release must read it.
FIRST = {
    "format": "tailwatch-recording",
    "version": 1,
    "clock_offset": -2.5,
    "settings": {"accounts": {"desk": {}}, "portfolios": {"main": {"account": "desk"}}},
    "requests": [
        {"path": "/v5/market/time", "reply": {"json": {"retCode": 0, "time": 1}}},
        {"path": "/v5/account/info", "account": "desk", "silence": "timeout"},
    ],
    "connections": [
        {"path": "/v5/private", "requests": [{"op": "auth", "replies": [{"text": "?"}]}]}
    ],
}


def read(folder, data):
    (folder / "r").write_bytes(data if isinstance(data, bytes) else json.dumps(data).encode())
    return read_recording(folder / "r")


def test_the_first_format_is_read_however_it_was_saved(tmp_path):
    plain = read(tmp_path, FIRST)
    assert plain.requests[0].reply.body == '{"retCode":0,"time":1}'
    assert (plain.clock_offset, plain.settings) == (-2.5, FIRST["settings"])
    assert read(tmp_path, gzip.compress(json.dumps(FIRST, indent=2).encode("utf-16"))) == plain


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (FIRST | {"version": 2, "requests": 7}, "format 2, from a newer Tailwatch"),
        ({"ok": True, "checks": []}, "is not a recording"),
        (json.dumps(FIRST).encode()[:-9], "truncated"),
        (FIRST | {"requests": [{"path": "/", "status": 7}]}, r"requests\[0\].status"),
        (FIRST | {"settings": {"risk": {"horizons": ["soon"]}}}, "risk.horizons"),
    ],
)
def test_anything_else_is_refused_with_the_cause(tmp_path, data, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, data)


def test_a_strangers_settings_point_at_nothing(tmp_path):
    settings = {
        "bybit": {"rest_url": "http://127.0.0.1:1", "stale_after": "1m"},
        "alertmanager": {"urls": ["http://127.0.0.1:1"]},
        "hedging": {"instruments": ["BTCUSDT"], "webhook_url": "http://127.0.0.1:1"},
        "portfolios": {"main": {"file": "book.csv"}},
        "secrets_file": "keys.toml",
    }
    assert read(tmp_path, FIRST | {"settings": settings}).settings == {
        "bybit": {"stale_after": "1m"},
        "hedging": {"instruments": ["BTCUSDT"]},
        "portfolios": {"main": {}},
    }
