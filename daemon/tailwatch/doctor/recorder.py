"""The daemon's REST client, noting all that it exchanges; and the recording made of those notes."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import aiohttp
import msgspec
from msgspec.structs import replace
from yarl import URL

from tailwatch.bybit import wire
from tailwatch.bybit.rest import RATE_LIMIT_CODES, Rest, RestError, Signer
from tailwatch.doctor.redaction import Redactor
from tailwatch.files.recording import (
    CLOCK_HEADER,
    Connection,
    Message,
    Recording,
    Request,
    shared_settings,
)
from tailwatch.settings import Settings
from tailwatch_engine.core.times import format_time

# A daemon may be running at the same address, and together they must stay under Bybit's 120.
_MOST_A_SECOND_TOGETHER, _LEAST_A_SECOND = 110, 10


class RecordingRest(Rest):
    def __init__(
        self, session: aiohttp.ClientSession, settings: Settings, redactor: Redactor
    ) -> None:
        usual = settings.bybit.requests_per_second
        spare = max(_MOST_A_SECOND_TOGETHER - usual, _LEAST_A_SECOND)
        super().__init__(session, settings.bybit.rest_url, min(usual, spare))
        self.exchanged: list[Request] = []  # not yet redacted
        self.unreadable: dict[str, str] = {}  # by path, why its parser first refused a reply
        self.recorded_clock_offset: float | None = None  # if the exchange is a replay
        self._redactor = redactor
        self._accounts = {
            each.api_key.get_secret_value(): name
            for name, each in reversed(settings.accounts.items())
        }

    async def get(
        self, path: str, query: dict[str, str], kind: type[wire.Result], sign: Signer | None = None
    ) -> tuple[wire.Result, int]:
        """A request that is throttled is tried once more, after the client's own pause."""
        try:
            return await super().get(path, query, kind, sign)
        except RestError as error:
            if isinstance(error.cause, wire.WireError):
                self.unreadable.setdefault(path, str(error.cause))
            if error.status != 429 and error.code not in RATE_LIMIT_CODES:
                raise
        return await super().get(path, query, kind, sign)

    async def _fetch(self, url: URL, headers: dict[str, str]) -> bytes:
        account = self._accounts[headers["X-BAPI-API-KEY"]] if headers else ""
        path = url.path.removeprefix(URL(self._url).path.rstrip("/"))
        self.exchanged.append(request := Request(path, url.raw_query_string, account))
        try:
            body = await super()._fetch(url, headers)
        except RestError as error:
            request.status = error.status or 200
            raise
        except (TimeoutError, asyncio.CancelledError):
            request.silence = "timeout"
            raise
        except aiohttp.ClientError:
            request.silence = "unreachable"
            raise
        request.reply = message_of(body)
        if account:
            self._redactor.learn(request.reply.json)
        return body

    def _read_headers(self, headers: Mapping[str, str]) -> None:
        super()._read_headers(headers)
        if CLOCK_HEADER in headers:
            self.recorded_clock_offset = float(headers[CLOCK_HEADER])


def message_of(raw: bytes) -> Message:
    try:
        return Message(msgspec.json.decode(raw, type=dict[str, Any]))
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return Message(text=raw.decode(errors="replace"))


def recording_of(
    settings: Settings,
    requests: Sequence[Request],
    connections: Sequence[Connection],
    clock_offset: float | None,
    redactor: Redactor,
) -> Recording:
    def redacted(message: Message, *, is_public: bool) -> Message:
        if message.json is None:
            return Message(text=redactor.prose(message.text))
        # Market data is large, and was asked for with no key.
        market = {k: v for k, v in message.json.items() if is_public and k in ("result", "data")}
        return Message(redactor.document(message.json | dict.fromkeys(market)) | market)

    def redacted_connection(connection: Connection) -> Connection:
        is_public = not connection.account
        asked = [
            replace(each, replies=[redacted(reply, is_public=is_public) for reply in each.replies])
            for each in connection.requests
        ]
        return replace(connection, requests=asked)

    return Recording(
        release=version("tailwatch"),
        recorded_at=format_time(time.time()),
        clock_offset=clock_offset,
        settings=shared_settings(settings),
        requests=[
            replace(
                each,
                query=redactor.query(each.query) if each.account else each.query,
                reply=each.reply and redacted(each.reply, is_public=not each.account),
            )
            for each in requests
        ],
        connections=list(map(redacted_connection, connections)),
    )
