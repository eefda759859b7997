"""The simulated exchange's WebSockets: subscriptions, pings and their quirks."""

import asyncio
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from aiohttp import WSMsgType, web

from tailwatch.simulator.account import Account

_SPOT_TOPICS_A_REQUEST = 10
_TOPIC_CHARACTERS = 21_000  # on one connection
_SLOW_CLIENT = 5.0


@dataclass(eq=False)
class Client:
    socket: web.WebSocketResponse
    category: str
    transport: asyncio.Transport
    topics: set[str] = field(default_factory=set)
    account: Account | None = None  # once it has logged in
    has_snapshot: set[str] = field(default_factory=set)

    async def send(self, frame: object) -> None:
        """Send a frame. A client that has gone, or cannot keep up, is dropped."""
        try:
            text = frame if isinstance(frame, str) else json.dumps(frame, separators=(",", ":"))
            async with asyncio.timeout(_SLOW_CLIENT):
                await self.socket.send_str(text)
        except (ConnectionError, TimeoutError):
            self.transport.abort()


class StreamApi:
    def __init__(self, exists: Callable[[str], bool], accounts: Sequence[Account]) -> None:
        self.clients: set[Client] = set()
        self._exists, self._accounts = exists, accounts

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get(path, self._serve)
            for path in (
                "/v5/public/{category:linear|spot|inverse|option}",
                "/v5/{category:private}",
            )
        ]

    def drop_clients(self) -> None:
        """Reset every connection, with no closing handshake."""
        for client in self.clients:
            client.transport.abort()

    async def _serve(self, request: web.Request) -> web.StreamResponse:
        socket = web.WebSocketResponse(compress=False)
        try:
            await socket.prepare(request)
        except ConnectionError:  # the client has given up already
            return web.Response(status=499)
        assert request.transport
        client = Client(socket, request.match_info["category"], request.transport)
        self.clients.add(client)
        try:
            async for message in socket:
                is_text = message.type == WSMsgType.TEXT
                if is_text and (answer := self._answer(client, message.json())):
                    await client.send(answer)
        finally:
            self.clients.discard(client)
        return socket

    def _answer(self, client: Client, request: dict[str, Any]) -> dict[str, object] | None:
        op, topics, spot = request.get("op"), request.get("args", []), client.category == "spot"
        if client.category in ("private", "option") and op == "ping":
            return {"op": "pong", "args": ["0"], "req_id": request.get("req_id", "")}
        if client.category == "option":
            return self._answer_for_options(client, op, topics)
        refusal = self._refusal(client, topics) if op == "subscribe" else ""
        if op == "auth":
            client.account = next((a for a in self._accounts if a.accepts_login(*topics)), None)
            refusal = "" if client.account else "Invalid sign"
        if spot and refusal.startswith("error:already"):
            return None
        if op == "subscribe" and not refusal:
            client.topics.update(topics)
        elif op == "unsubscribe":
            client.topics.difference_update(topics)
            client.has_snapshot.difference_update(topics)
        message = refusal or ("pong" if op == "ping" else op if spot else "")
        answer = {"success": not refusal, "ret_msg": message, "conn_id": str(id(client)), "op": op}
        return answer if spot and refusal else answer | {"req_id": request.get("req_id", "")}

    def _answer_for_options(
        self, client: Client, op: object, topics: list[str]
    ) -> dict[str, object]:
        """Each topic stands or falls alone, and the answer names no request."""
        failed = [t for t in topics if op == "subscribe" and not self._exists(t)]
        granted = [topic for topic in topics if topic not in failed]
        (client.topics.update if op == "subscribe" else client.topics.difference_update)(granted)
        data = {"failTopics": failed, "successTopics": granted}
        return {"success": True, "conn_id": str(id(client)), "data": data, "type": "COMMAND_RESP"}

    def _refusal(self, client: Client, topics: list[str]) -> str:
        """One bad topic voids the whole request."""
        spot = client.category == "spot"
        if client.category == "private":
            return "" if client.account else "Request not authorized"
        if spot and len(topics) > _SPOT_TOPICS_A_REQUEST:
            return "args size >10"
        if (
            len(json.dumps([*client.topics.union(topics)], separators=(",", ":")))
            > _TOPIC_CHARACTERS
        ):
            return "error:args are too long"  # the limit is documented, but not these words
        if len(client.topics.union(topics)) > (2_000 if client.category == "option" else 100):
            return "error:too many args"
        for topic in topics:
            if not self._exists(topic):
                return (
                    f"Invalid symbol :[{topic}]"
                    if spot
                    else f"error:handler not found,topic:{topic}"
                )
            if topic in client.topics:
                return f"error:already subscribed,topic:{topic}"
        return ""
