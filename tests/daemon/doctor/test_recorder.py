import json
import re
import time
from unittest import mock

import pytest
from aiohttp import web

from tailwatch.cli.jobs.recorded_exchange import write_replay_settings
from tailwatch.core.encoding import encode
from tailwatch.doctor.examination import examine
from tailwatch.files.recording import read_recording
from tailwatch.files.settings import load_settings
from tailwatch.simulator.replay import RecordedExchange
from tailwatch_engine.core.times import DAY
from tests.support.accounts import KEYS
from tests.support.doctor import (
    ACCOUNT,
    IMPATIENT,
    Checklist,
    Venue,
    hanging,
    holding,
    refusing,
    with_status,
)


async def replayed(found, folder, settings=None):
    """Twice, through a file and forty days later; by default with the recorded settings."""
    (path := folder / "recording.json").write_bytes(encode(found.diagnosis.recording))
    recording, now = read_recording(path), time.time
    async with RecordedExchange(recording).serving() as exchange:
        config = write_replay_settings(recording, exchange.urls, folder)
        with mock.patch("time.time", side_effect=lambda: now() + 40 * DAY):
            return [
                Checklist(await examine(each, IMPATIENT)).of_bybit
                for each in (load_settings(config), settings(bybit=exchange.urls))
            ]


def two_accounts(venue):
    other = venue.exchange.open_account("other")
    other.read_only, other.key_expires = False, venue.exchange.now + 5 * DAY
    other.fill("linear", "ETHUSDT", 3)
    venue.account.fill("option", venue.put, -1)
    venue.account.fill("spot", "BTCUSDT", 0.5)
    (path := venue.folder / "book.csv").write_text("symbol,size\nSOLUSDT,7\nNEWUSDT,1\n")
    return {
        "accounts": {"desk": KEYS, "b": {"api_key": other.key, "api_secret": other.secret}},
        "portfolios": {
            "main": {"account": "desk"},
            'other "ünï"': {"account": "b"},
            "otc": {"file": str(path), "equity_usd": 5_000, "max_age": "5m"},
        },
    }


def many_faults(venue):
    venue.faults.refused.add("tickers.ETHUSDT")
    venue.faults.broken_history.add("SOLUSDT")
    venue.faults.rest_statuses.append(429)
    venue.faults.tamper = lambda frame: ["{garbage" if "USDC" in frame["topic"] else frame]
    venue.answers["/v5/market/orderbook"] = with_status(502)
    venue.answers["/v5/public/option"] = with_status(503)
    books = holding("ETHUSDT", "SOLUSDT", "spot:USDCUSDT", "BTCUSTD", venue.put)
    return books | {"accounts": {"desk": KEYS | {"api_secret": "mistyped"}}}


def lost_connections(venue):
    async def drop(request):
        request.transport.abort()
        return web.Response()

    async def close_at_once(request):
        await (socket := web.WebSocketResponse()).prepare(request)
        await socket.receive()
        await socket.close()
        return socket

    venue.answers["/v5/market/orderbook"], venue.answers["/v5/private"] = drop, close_at_once
    venue.answers["/v5/public/linear"] = hanging
    return holding("BTCUSDT") | {"accounts": {"desk": KEYS}}


@pytest.mark.parametrize("prepare", [two_accounts, many_faults, lost_connections])
async def test_a_replay_gives_the_same_findings_long_after(tmp_path, prepare):
    async with Venue(tmp_path, skew=-20).serving() as venue:
        changes = prepare(venue)
        found = await venue.examine(IMPATIENT, **changes)
    assert len(found.amiss) > 3
    again = await replayed(found, tmp_path, lambda **urls: venue.settings(**changes, **urls))
    assert again[0] == found.of_bybit
    assert again[1] == found.of_bybit


async def test_nothing_that_names_the_account_is_recorded_or_shown(venue):
    key = {
        "id": "13770661",
        "note": "Jo's desk",
        "apiKey": "simulated-key",
        "ips": ["203.0.113.7", "2001:db8::77"],
        "userID": 246013,
        "inviterID": 5550123,
        "affiliateID": 98765,
        "parentUid": "24617703",
        "rsaPublicKey": "MIIBIjAN",
        "kycRegion": "NLD",
        "addedLater": "private-too",
    }
    venue.edits["/v5/user/query-api"] = lambda body: body["result"].update(key)
    venue.edits["/v5/account/info"] = lambda body: body["result"].update(uid=246013, owner="246013")
    echo = f"SIMULATED-KEY of 246013 (uid: 4242) at 198.51.100.9, sign {'ab' * 32}\x1b[2J"
    venue.answers["/v5/account/fee-rate"] = refusing(10005, echo)

    async def cut_short(_):
        return web.Response(text='{"retCode":0,"result":{"memberId":"31337","note":"Jo')

    venue.answers["/v5/spot-margin-trade/position-tiers"] = cut_short
    venue.account.fill("linear", "BTCUSDT", 0.123)
    found = await venue.examine(**ACCOUNT, api={"token": "open-sesame"})
    saved = encode(found.diagnosis.recording).decode()
    words = "simulated-", "Jo", "203.0.113", "db8:", "MIIB", "NLD", "private-too", "198.51.100"
    words += "SIMULATED-", "abab", "open-sesame", "127.0.0.1"
    ids = "13770661|246013|5550123|98765|24617703|4242|31337"
    for text in (saved, str(found.of_bybit)):
        assert [word for word in words if word in text] == []
        assert re.findall(rf"(?<![\d.])(?:{ids})(?![\d.])", text) == []
    assert set(re.findall(r'"conn_id":"(.*?)"', saved)) == {"***"}
    assert "\x1b" not in found["fees and loan rates"]
    assert '"size":"0.123"' in saved
    assert "positions" in json.loads(saved)["notice"]


async def test_a_cursor_that_holds_an_id_is_not_recorded_and_its_pages_still_replay(venue):
    """Bybit makes a cursor of the last order's id and time, and gives one on the last page too."""
    order_id = "0b7c41de-52aa-4f3e-9d10-6c1f2e8a9b77"

    async def orders(request):
        has_rows = request.query.get("settleCoin") == "USDT" and "cursor" not in request.query
        row = {"orderId": order_id, "symbol": "BTCUSDT", "side": "Buy", "orderStatus": "New"}
        row |= {"orderType": "Limit", "qty": "1", "leavesQty": "1", "price": "100"}
        page = {"list": [row | {"updatedTime": "1"}], "nextPageCursor": f"{order_id}%3A17%2C"}
        result = page if has_rows else {"list": [], "nextPageCursor": ""}
        now = int(1000 * venue.exchange.now)
        return web.json_response({"retCode": 0, "retMsg": "OK", "result": result, "time": now})

    venue.answers["/v5/order/realtime"] = orders
    found = await venue.examine(**ACCOUNT)
    assert "read 1 row" in found["open orders"]
    again = await replayed(found, venue.folder, lambda **urls: venue.settings(**ACCOUNT, **urls))
    assert again[0] == found.of_bybit
    assert order_id not in encode(found.diagnosis.recording).decode()
