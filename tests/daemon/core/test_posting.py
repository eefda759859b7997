"""One POST, through real sockets, to servers that redirect, stall and refuse."""

import asyncio
import contextlib
import ssl
import subprocess
from types import SimpleNamespace

import aiohttp
import pytest
from aiohttp import web

from tailwatch.core.posting import PostResult, post_json
from tailwatch.core.serving import serving
from tests.support.live import free_port

BODY = b'{"a":1}'


@contextlib.asynccontextmanager
async def server(**answers):
    """`answers` gives (status, headers) by path. Any other path accepts."""
    seen = []

    async def handle(request):
        seen.append(
            SimpleNamespace(
                line=(request.method, request.path, await request.read()), headers=request.headers
            )
        )
        status, headers = answers.get(request.path.strip("/"), (200, {}))
        return web.Response(status=status, headers=headers)

    app = web.Application()
    app.router.add_route("*", "/{path:.*}", handle)
    async with serving(app, "127.0.0.1", 0) as address:
        yield SimpleNamespace(address=address, url=f"http://{address}", seen=seen, answers=answers)


async def post(url, headers=None, seconds=30, redirects=True):
    async with aiohttp.ClientSession() as session:
        return await post_json(session, url, BODY, seconds, headers, redirects=redirects)


@pytest.mark.parametrize(
    ("status", "redirects"), [(301, True), (302, True), (303, True), (307, False), (308, False)]
)
async def test_a_redirect_that_is_not_followed_is_a_failure_that_says_where_to(status, redirects):
    async with server(old=(status, {"Location": "/new?token=hush"})) as peer:
        result = await post(f"http://me:hush@{peer.address}/old", redirects=redirects)
    assert [request.line for request in peer.seen] == [("POST", "/old", BODY)]
    assert result == PostResult(
        f"HTTP {status}, a redirect to {peer.url}: set the final URL", status
    )


@pytest.mark.parametrize("status", [307, 308])
@pytest.mark.parametrize("location", ["/new", "new", "../new", "//{}/new", "http://{}/new"])
async def test_a_307_or_308_keeps_the_body_and_on_its_origin_the_credentials(status, location):
    async with server() as peer:
        peer.answers["old"] = status, {"Location": location.format(peer.address)}
        result = await post(f"http://me:p%40ss%25@{peer.address}/old", {"x-key": "k"})
    last = peer.seen[-1]
    assert (result, last.line) == (PostResult(status=200), ("POST", "/new", BODY))
    assert last.headers["Authorization"] == "Basic bWU6cEBzcyU="  # me:p@ss%
    assert (last.headers["x-key"], last.headers["Content-Type"]) == ("k", "application/json")


async def test_another_origin_gets_the_body_but_no_credentials():
    async with server() as other, server(old=(307, {"Location": other.url})) as peer:
        result = await post(f"http://me:hush@{peer.address}/old", {"x-key": "k"})
    (request,) = other.seen
    assert (result.failure, request.line) == ("", ("POST", "/", BODY))
    assert ("Authorization" in request.headers, "x-key" in request.headers) == (False, False)


async def test_a_redirect_out_of_tls_is_not_followed(tmp_path, program):
    pem = tmp_path / "own.pem"
    flags = "req -x509 -newkey ed25519 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    await asyncio.to_thread(
        subprocess.run,
        [program("openssl"), *flags.split(), "-keyout", pem, "-out", pem],
        check=True,
    )
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(pem)
    async with server() as plain:

        async def redirect(request):
            return web.Response(status=307, headers={"Location": plain.url})

        symbol_feed = await asyncio.get_running_loop().create_server(
            web.Server(redirect), "127.0.0.1", port := free_port(), ssl=tls
        )
        connector = aiohttp.TCPConnector(ssl=ssl.create_default_context(cafile=pem))
        async with symbol_feed, aiohttp.ClientSession(connector=connector) as session:
            result = await post_json(session, f"https://127.0.0.1:{port}", BODY, 30, redirects=True)
    assert (result.status, bool(result.failure), plain.seen) == (307, True, [])


async def test_a_loop_of_redirects_ends():
    async with server(a=(307, {"Location": "/b"}), b=(308, {"Location": "/a"})) as peer:
        result = await post(f"{peer.url}/a")
    assert (result.failure, len(peer.seen)) == ("HTTP 308, after too many redirects", 6)


@pytest.mark.parametrize("status", [302, 307])
@pytest.mark.parametrize("location", [None, "mailto:desk", "http://[", "http://127.0.0.1:port/"])
async def test_a_redirect_to_nowhere_is_a_failure_and_no_exception(status, location):
    async with server(old=(status, {"Location": location} if location else {})) as peer:
        assert await post(f"{peer.url}/old") == PostResult(f"HTTP {status}", status)


@pytest.mark.parametrize(
    ("retry_after", "seconds"),
    [
        ("120", 120),
        ("Sun, 06 Nov 1994 08:51:07 GMT", 90),
        ("Sunday, 06-Nov-94 08:51:07 GMT", 90),
        ("Sun Nov  6 08:51:07 1994", 90),
        ("Sun, 06 Nov 1994 08:00:00 GMT", 0),
        ("9" * 400, 86_400),
        (f"Sun, {'9' * 400} Nov 1994 08:51:07 GMT", 0),
        *[(nonsense, 0) for nonsense in ("", "-5", "nan", "soon", "²")],
    ],
    ids=lambda value: str(value)[:30],
)
async def test_retry_after_is_seconds_or_a_date_by_the_servers_clock(retry_after, seconds):
    headers = {"Retry-After": retry_after, "Date": "Sun, 06 Nov 1994 08:49:37 GMT"}
    async with server(busy=(429, headers)) as peer:
        assert await post(f"{peer.url}/busy") == PostResult("HTTP 429", 429, seconds)


async def test_silence_refusal_and_a_bad_url_are_failures_that_hide_the_password():
    silent = await asyncio.get_running_loop().create_server(asyncio.Protocol, "127.0.0.1", 0)
    with contextlib.closing(silent):
        late = await post(
            f"http://me:hush@127.0.0.1:{silent.sockets[0].getsockname()[1]}", seconds=0.2
        )
    assert late == PostResult("no answer in time")
    assert await post(f"http://me:hush@127.0.0.1:{free_port()}") == PostResult(
        "the connection was refused"
    )
    assert await post("http://me:hush@127.0.0.1:port") == PostResult("its address cannot be used")
