import pytest

from tests.support.doctor import ACCOUNT, IMPATIENT, holding


def changed(kind, change):
    return lambda frame: [change(frame) if frame["topic"].startswith(kind) else frame]


@pytest.mark.parametrize(
    ("tamper", "said"),
    [
        (changed("publicTrade", lambda f: f | {"data": [{"T": 1}]}), "failed: unreadable frame"),
        (changed("", lambda f: f | {"ts": f["ts"] - 600_000}), "behind REST's clock"),
        (changed("tickers", lambda f: f | {"data": {"lastPrice": "9"}}), "far from REST's"),
        (changed("tickers", lambda f: f | {"data": {}}), "have no mark price"),
        (lambda frame: [], "failed: it grants the subscriptions, and then sends nothing"),
        (lambda frame: [frame, frame], "ok: it answers pings"),
    ],
)
async def test_what_a_stream_sends_is_judged(venue, tamper, said):
    venue.faults.tamper = tamper
    assert said in (await venue.examine(IMPATIENT))["linear stream"]


async def test_the_one_refused_topic_and_the_one_silent_symbol_are_named(venue):
    venue.faults.refused.add("kline.1.ETHUSDT")
    venue.faults.muted.add("SOLUSDT")
    found = await venue.examine(IMPATIENT, **holding("ETHUSDT", "spot:BTCUSDT", "spot:SOLUSDT"))
    assert "failed: Bybit refused kline.1.ETHUSDT: error:handler" in found["linear stream"]
    assert "warning: no ticker came for SOLUSDT " in found["spot stream"]


async def test_a_deaf_socket_fails_both_kinds_of_stream(venue):
    venue.faults.deaf = True
    found = await venue.examine(IMPATIENT, **ACCOUNT)
    assert found.amiss == {"linear stream": "failed", "private stream": "failed"}
