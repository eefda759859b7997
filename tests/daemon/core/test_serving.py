"""Clients that are silent, slow or wrong, on real sockets."""

import asyncio
import contextlib

import pytest
from aiohttp import web

from tailwatch.core import connection_limit
from tailwatch.core.serving import serving
from tests.support.live import Client, until
from tests.support.sockets import clients

GET = b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n"


@contextlib.asynccontextmanager
async def server(answer=None):
    async def handle(request):
        await request.read()
        return web.Response(body=await answer() if answer else b"ok")

    app = web.Application()
    app.router.add_route("*", "/", handle)
    async with serving(app, "127.0.0.1", 0) as address:
        yield Client(address)


@pytest.mark.parametrize(
    "sent",
    [b"", GET[:-2], GET, b"PUT / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{"],
    ids=["silent", "half a request", "idle", "half a body"],
)
async def test_waiting_clients_make_room_for_a_new_one_and_the_log_stays_short(
    sent, monkeypatch, caplog
):
    monkeypatch.setattr(connection_limit, "MOST_CONNECTIONS", 20)
    monkeypatch.setattr(connection_limit, "FIRST_REQUEST_WITHIN", 3600)
    async with server() as client, clients(client.address, 60, sent) as waiting:
        assert await client.get("/") == (200, "ok")
        await until(lambda: sum(not each.done() for each in waiting) < 20, 20)
    assert len(caplog.records) <= 2


async def test_a_request_that_is_being_answered_is_never_closed(monkeypatch):
    monkeypatch.setattr(connection_limit, "MOST_CONNECTIONS", 5)
    monkeypatch.setattr(connection_limit, "FIRST_REQUEST_WITHIN", 1)
    began, may_end = asyncio.Event(), asyncio.Event()

    async def slowly():
        began.set()
        await may_end.wait()
        return b"ok"

    async with server(slowly) as client:
        answer = asyncio.create_task(client.get("/"))
        await began.wait()
        async with clients(client.address, 10) as silent:
            await until(lambda: all(each.done() for each in silent), 20)
        may_end.set()
        assert await answer == (200, "ok")


async def test_a_client_that_does_not_read_its_reply_is_cut_off(monkeypatch):
    monkeypatch.setattr(connection_limit, "MOST_CONNECTIONS", 1)
    replies = [b"ok", bytes(2**25)]

    async def answer():
        return replies.pop()

    async with server(answer) as client:
        _, writer = await asyncio.open_connection(*client.address.split(":"))
        with contextlib.closing(writer):
            writer.write(GET)
            await until(lambda: len(replies) == 1)
            assert await client.get("/") == (200, "ok")


async def test_malformed_requests_are_refused_and_logged_once(caplog):
    async with server() as client, clients(client.address, 50, GET[:-2] + b"\0\r\n\r\n") as replies:
        assert {reply.split()[1] for reply in await asyncio.gather(*replies)} == {b"400"}
    assert len(caplog.records) == 1
