"""An exchange that gives the replies of a recording, as they were, at any later time."""

import asyncio
import itertools
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Self

import msgspec
from aiohttp import WSMsgType, web
from msgspec import Struct

from tailwatch.core.serving import serving
from tailwatch.core.sources import label_replies
from tailwatch.files.recording import (
    CLOCK_HEADER,
    Connection,
    Message,
    Recording,
    Request,
    Silence,
    StreamRequest,
    replay_keys,
)

_NOT_RECORDED = "this request is not in the recording"
_POLL = 0.1


class _Asked(Struct):
    op: str = ""
    req_id: str = ""
    args: list[str | int] = []


class RecordedExchange:
    """Its clock stands still, and it checks no signature."""

    def __init__(self, recording: Recording) -> None:
        self.address = ""
        self._recording = recording
        replies: dict[tuple[str, str, str], list[Request]] = defaultdict(list)
        for each in recording.requests:
            replies[each.account, each.path, each.query].append(each)
        # In a cycle, so that a second run meets what the first did.
        self._replies = {asked: itertools.cycle(each) for asked, each in replies.items()}
        self._accounts: list[str] = list(recording.settings.get("accounts", ()))
        self._other_keys: dict[str, str] = {}

    @property
    def urls(self) -> dict[str, str]:
        ws_url = f"ws://{self.address}"
        return {"rest_url": f"http://{self.address}", "ws_url": ws_url, "private_ws_url": ws_url}

    @asynccontextmanager
    async def serving(self, port: int = 0) -> AsyncIterator[Self]:
        app = web.Application()
        label_replies(app, lambda: "replay")
        app.router.add_get("/v5/{stream:private|public/.*}", self._stream)
        app.router.add_get("/{path:.*}", self._rest)
        async with serving(app, "127.0.0.1", port) as self.address:
            yield self

    def _account_of(self, key: str) -> str:
        """Keys are not recorded, so unknown ones take the accounts in the order that they come."""
        for name in self._accounts:
            if key == replay_keys(name)["api_key"]:
                return name
        if key and key not in self._other_keys and len(self._other_keys) < len(self._accounts):
            self._other_keys[key] = self._accounts[len(self._other_keys)]
        return self._other_keys.get(key, self._accounts[0] if key and self._accounts else "")

    async def _rest(self, request: web.Request) -> web.Response:
        account = self._account_of(request.headers.get("X-BAPI-API-KEY", ""))
        replies = self._replies.get((account, request.path, request.rel_url.raw_query_string))
        if not replies:
            return web.json_response({"retCode": 10001, "retMsg": _NOT_RECORDED})
        recorded, offset = next(replies), self._recording.clock_offset
        if recorded.silence:
            return await _stay_silent(request, recorded.silence)
        return web.Response(
            status=recorded.status,
            text=recorded.reply.body if recorded.reply else "",
            content_type="application/json",
            headers={} if offset is None else {CLOCK_HEADER: str(offset)},
        )

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        connections = [each for each in self._recording.connections if each.path == request.path]
        if not connections:
            raise web.HTTPNotFound(text=_NOT_RECORDED)
        # A handshake does not say which of them it is, so it fails only if they all did.
        if all(each.silence or each.status for each in connections):
            if status := connections[0].status:
                return web.Response(status=status)
            return await _stay_silent(request, connections[0].silence)
        socket = web.WebSocketResponse(compress=False)
        await socket.prepare(request)
        try:
            await self._converse(socket, connections)
        except (ConnectionError, msgspec.DecodeError):
            await socket.close()  # the client has gone, or does not speak Bybit's protocol
        return socket

    async def _converse(self, socket: web.WebSocketResponse, connections: list[Connection]) -> None:
        async for frame in socket:
            if frame.type != WSMsgType.TEXT:
                continue
            asked = msgspec.json.decode(frame.data, type=_Asked)
            if asked.op == "auth" and asked.args:
                account = self._account_of(str(asked.args[0]))
                connections = [each for each in connections if each.account == account]
            recorded = _recorded(asked, connections)
            for reply in recorded.replies:
                if reply.json and reply.json.get("req_id"):
                    reply = Message(reply.json | {"req_id": asked.req_id})
                await socket.send_str(reply.body)
            if recorded.then_closed:
                await socket.close()


def _recorded(asked: _Asked, connections: list[Connection]) -> StreamRequest:
    topics = asked.args if asked.op == "subscribe" else []
    for request in (request for each in connections for request in each.requests):
        if (request.op, request.topics) == (asked.op, topics):
            return request
    refusal = {"success": False, "ret_msg": _NOT_RECORDED, "op": asked.op, "req_id": asked.req_id}
    return StreamRequest(asked.op, replies=[Message(refusal)])


async def _stay_silent(request: web.Request, how: Silence) -> web.Response:
    if how == "unreachable" and request.transport:
        request.transport.abort()
    while request.transport and not request.transport.is_closing():  # noqa: ASYNC110
        await asyncio.sleep(_POLL)
    return web.Response(status=504)
