"""One connection of the daemon's stream client, kept until it has shown whether it works."""

import asyncio
import time
from collections import Counter

import msgspec
from websockets.exceptions import InvalidStatus

from tailwatch.bybit import wire
from tailwatch.bybit.stream import CONNECTION_LOST, Stream, Unanswered, topic_of
from tailwatch.core.market_data import OptionTicker, Ticker, Update
from tailwatch.doctor.findings import Fault
from tailwatch.doctor.probe import Probe
from tailwatch.doctor.recorder import message_of
from tailwatch.files.recording import Connection, StreamRequest

_FRAMES_A_TOPIC, _MOST_FRAMES = 5, 20_000
_POLL = 0.05


class Listener:
    """What it learns comes only from the frames that it records, so a replay teaches the same."""

    def __init__(
        self, probe: Probe, stream: Stream, path: str, symbols: list[str], account: str = ""
    ) -> None:
        """It waits for a ticker of each of the `symbols`."""
        self.stream, self.symbols = stream, symbols
        self.tickers: dict[str, list[Ticker | OptionTicker]] = {s: [] for s in symbols}
        self.fault: Fault | None = None  # why the connection failed
        self.unreadable = ""  # the first frame's error
        self.frames = 0  # of data
        self.latest = 0  # the newest of their times, in milliseconds
        self.ponged = False
        self._probe, self._record = probe, Connection(path, account)
        self._ids: dict[str, StreamRequest] = {}
        self._unacked: list[StreamRequest] = []
        self._kept: Counter[str] = Counter()
        stream.observer = self
        probe.connections.append(self._record)

    @property
    def silent(self) -> list[str]:
        refused = self.stream.refused
        return [s for s in self.symbols if not self.tickers[s] and f"tickers.{s}" not in refused]

    async def listen(self, setting: str) -> None:
        self.fault = await self._probe.attempt(self._serve, setting)

    async def _serve(self) -> None:
        """Raises whatever ended the connection, or kept it from opening."""
        serving = asyncio.create_task(self.stream.serve_one_connection())
        try:
            await self._wait(serving)
            if serving.done():
                serving.result()
        except (*CONNECTION_LOST, asyncio.CancelledError) as error:
            self._note_loss(error)
            raise
        finally:
            serving.cancel()
            await asyncio.gather(serving, return_exceptions=True)

    async def _wait(self, serving: asyncio.Task[None]) -> None:
        """The stream's own timeouts bound the wait for its acknowledgements."""
        patience = self._probe.patience
        while not (serving.done() or self.stream.answered):  # noqa: ASYNC110
            await asyncio.sleep(_POLL)
        began = time.monotonic()
        self.stream.ping_now()
        while not serving.done():
            is_complete = self.ponged and not self.silent
            enough = patience.listening if is_complete else 0.9 * patience.stream.answer_within
            if time.monotonic() - began >= enough:
                return
            await asyncio.sleep(_POLL)

    def _note_loss(self, error: BaseException) -> None:
        record, is_wait = self._record, isinstance(error, TimeoutError | asyncio.CancelledError)
        if record.requests:
            record.requests[-1].then_closed = not (is_wait or isinstance(error, Unanswered))
        elif isinstance(error, InvalidStatus):
            record.status = error.response.status_code
        else:
            record.silence = "timeout" if is_wait else "unreachable"

    def sent(self, text: str) -> None:
        asked = msgspec.json.decode(text)
        # A login's arguments are the key and a signature.
        request = StreamRequest(asked["op"], asked["args"] if asked["op"] == "subscribe" else [])
        self._record.requests.append(request)
        self._ids[asked["req_id"]] = request
        if request.op != "ping":
            self._unacked.append(request)

    def received(self, raw: bytes) -> None:
        frame: wire.Frame | None = None
        try:
            frame = wire.decode_frame(raw)
        except wire.WireError as error:
            self.unreadable = self.unreadable or str(error)
        request, topic = self._request_behind(frame), _topic_of(frame)
        is_control = isinstance(frame, wire.Ack | wire.TopicAck)
        if not request or self._kept.total() >= _MOST_FRAMES:
            return
        if self._kept[topic] >= _FRAMES_A_TOPIC and not is_control:
            return
        self._kept[topic] += 1
        request.replies.append(message := message_of(raw))
        self._probe.redactor.learn(message.json if is_control or self._record.account else None)
        self.ponged |= topic in ("ping", "pong")
        if isinstance(frame, Update):
            self.frames, self.latest = self.frames + 1, max(self.latest, frame.time)
        if isinstance(frame, Ticker | OptionTicker):
            self.tickers.get(topic.removeprefix("tickers."), []).append(frame)

    def _request_behind(self, frame: wire.Frame | None) -> StreamRequest | None:
        """The one that a replay should answer with this frame."""
        requests, topic = self._record.requests, _topic_of(frame)
        if isinstance(frame, wire.Ack):
            acked = self._ids.get(frame.request_id) or next(iter(self._unacked), None)
            self._unacked = [each for each in self._unacked if each is not acked]
            return acked
        named = {topic}
        if isinstance(frame, wire.TopicAck):
            named = {*(frame.success_topics or ()), *(frame.fail_topics or ())}
        found = (each for each in reversed(requests) if named.intersection(each.topics))
        return next(found, requests[-1] if requests else None)


def _topic_of(frame: wire.Frame | None) -> str:
    if isinstance(frame, Update):
        return topic_of(frame)
    return frame.name if isinstance(frame, wire.Other) else type(frame).__name__
