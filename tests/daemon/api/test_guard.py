import asyncio
import base64
import contextlib

import aiohttp

from tailwatch.api import guard
from tests.support.live import desk
from tests.support.sockets import clients

BOOK = {"positions": []}


async def status(client, path, method="GET", body=None, **headers):
    async with aiohttp.request(
        method, f"http://{client.address}{path}", json=body, headers=headers
    ) as response:
        return response.status


def password(text):
    return "Basic " + base64.b64encode(f"anyone:{text}".encode()).decode()


async def test_the_token_guards_all_but_the_probes_and_cannot_write():
    async with desk(api={"token": "read", "write_token": "write"}, ready=False) as client:
        for path in ("/", "/metrics", "/api/v1/risk", "/page/app.js"):
            offers = ("", "Bearer wrong", "Basic !", "Bearer read", password("read"))
            assert [await status(client, path, Authorization=offer) for offer in offers] == [
                401,
                401,
                401,
                200,
                200,
            ]
        assert await status(client, "/healthz") == 200
        offers = ("Bearer read", password("write"), "Bearer write")
        assert [
            await status(client, "/api/v1/portfolios/a", "PUT", BOOK, Authorization=o)
            for o in offers
        ] == [401, 401, 200]


async def test_another_sites_page_is_refused_and_so_is_a_huge_body():
    async with desk(api={"hosts": ["risk.example"]}, ready=False) as client:
        cases = [
            ({"Origin": f"http://{client.address}"}, 200),
            ({"Host": "localhost:9753"}, 200),
            ({"Host": "risk.example", "Origin": "https://risk.example"}, 200),
            ({"Origin": "https://other.example"}, 403),
            ({"Origin": "null"}, 403),
            ({"Host": "other.example:9753"}, 403),
        ]
        assert [await status(client, "/api/v1/risk", **headers) for headers, _ in cases] == [
            code for _, code in cases
        ]
        assert await status(client, "/api/v1/what-if", "POST", {"portfolio": "x" * 2**20}) == 413


async def test_stalled_bodies_keep_no_request_out_and_are_answered_in_the_end(monkeypatch, caplog):
    monkeypatch.setattr(guard, "BODY_WITHIN", 3600, raising=False)
    stalled = (
        b"POST /api/v1/what-if HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n"
        b"Content-Type: application/json\r\n\r\n{"
    )
    async with desk(api={"write_token": "t"}, ready=False) as client:
        async with clients(client.address, 300, stalled):
            for path in ("/healthz", "/metrics", "/api/v1/risk"):
                assert await status(client, path) == 200
            push = status(client, "/api/v1/portfolios/a", "PUT", BOOK, Authorization="Bearer t")
            assert await push == 200
        monkeypatch.setattr(guard, "BODY_WITHIN", 0.1)
        reader, writer = await asyncio.open_connection(*client.address.split(":"))
        with contextlib.closing(writer):
            writer.write(stalled)
            assert b" 408 " in await reader.readline()
    assert "Error handling request" not in caplog.text


async def test_scrapes_and_probes_pass_while_every_other_request_is_refused(monkeypatch):
    monkeypatch.setattr(guard, "MOST_AT_ONCE", 0)
    async with desk(ready=False) as client:
        paths = ("/healthz", "/metrics", "/api/v1/risk")
        assert [await status(client, path) for path in paths] == [200, 200, 503]
