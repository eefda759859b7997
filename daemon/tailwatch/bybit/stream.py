"""One WebSocket, kept connected and subscribed for as long as it is run."""

import asyncio
import itertools
import logging
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import WebSocketException

from tailwatch.bybit import wire
from tailwatch.bybit.account import Account
from tailwatch.bybit.overload import Overload, unread_bytes
from tailwatch.core import backoff
from tailwatch.core.account_data import AccountChange, OrderChange
from tailwatch.core.contracts import Contract
from tailwatch.core.market_data import Candles, Trades, Update

log = logging.getLogger(__name__)

_TOPICS_A_REQUEST = 10  # spot's limit
_MOST_FRAME_BYTES = 4 * 2**20
_TICK = 0.1
_BETWEEN_YIELDS, _WARN_EVERY = 0.005, 60.0


@dataclass(frozen=True)
class StreamTimeouts:
    """In seconds."""

    ping_every: float = 20.0
    answer_within: float = 10.0  # for a handshake, an ack or a pong
    retry_refused_after: float = 60.0


class Unanswered(Exception):
    """The socket is open, but the server has stopped answering."""


CONNECTION_LOST = (OSError, EOFError, WebSocketException, Unanswered)


class Observer(Protocol):
    """Is shown every frame, as it is on the wire."""

    def sent(self, text: str) -> None: ...

    def received(self, raw: bytes) -> None: ...


def topics_for(key: str, bar_sizes: Sequence[int] = ()) -> list[str]:
    """All that is followed of one contract."""
    symbol, category = Contract.of(key).labels
    if category == "option":
        return [f"tickers.{symbol}"]
    klines = [f"kline.{wire.INTERVALS[seconds]}.{symbol}" for seconds in bar_sizes]
    return [f"publicTrade.{symbol}", f"tickers.{symbol}", *klines]


def topic_of(update: Update) -> str:
    if isinstance(update, AccountChange):
        return "position" if update.positions else "execution" if update.executions else "wallet"
    if isinstance(update, OrderChange):
        return "order"
    if isinstance(update, Candles):
        return f"kline.{wire.INTERVALS[update.seconds]}.{update.symbol}"
    return f"{'publicTrade' if isinstance(update, Trades) else 'tickers'}.{update.symbol}"


class Stream:
    def __init__(
        self,
        url: str,
        topics: Iterable[str],
        deliver: Callable[[Update], None],
        timeouts: StreamTimeouts,
        account: Account | None = None,
    ) -> None:
        self.connected = False
        self.heard = 0.0  # the monotonic time of the latest frame of any kind
        self.reconnects = 0
        self.bad_frames = 0
        self.refused: dict[str, str] = {}  # topics, and what Bybit said
        self.observer: Observer | None = None
        self._url = url
        self._topics = list(topics)
        self._deliver = deliver
        self._timeouts = timeouts
        self._ids = (str(number) for number in itertools.count(1))
        self._unacked: dict[str, tuple[list[str], float]] = {}
        self._retry_at: dict[str, float] = {}
        self._to_renew: set[str] = set()
        self._opened = self._pinged = 0.0
        self._overload, self._abandoned = Overload(), False
        self._warned = -_WARN_EVERY
        self._account = account
        self._asked: set[str] | None = None  # the topics asked for on this connection

    @property
    def subscribed(self) -> bool:
        """Whether every topic has been asked for and granted on an open connection."""
        return self.answered and not self.refused

    @property
    def answered(self) -> bool:
        """Whether every topic has been either granted or refused on an open connection."""
        return (
            self.connected
            and self._asked is not None
            and not self._unacked
            and self._retry_at.keys() <= self.refused.keys()
        )

    @property
    def coalescing(self) -> bool:
        return self.connected and self._overload.coalescing

    @property
    def coalesced(self) -> int:
        """Frames of trades that were passed over unread."""
        return self._overload.dropped

    def ping_now(self) -> None:
        self._pinged = -math.inf

    def abandon_backlog(self, unless_newer_than: float) -> None:
        """Reconnect, because frames are arriving late. Missed bars are fetched like any gap."""
        self._abandoned = time.monotonic() - self._opened > unless_newer_than

    def want(self, topics: Iterable[str]) -> None:
        self._topics = list(topics)

    def renew(self, topics: Iterable[str]) -> None:
        """Subscribe afresh to topics that have gone quiet."""
        self._to_renew.update(topics)

    async def run(self) -> None:
        delays = backoff.delays()
        while True:
            began = time.monotonic()
            try:
                await self.serve_one_connection()
            except CONNECTION_LOST as cause:
                log.warning("%s: %s; reconnecting", self._url, str(cause) or type(cause).__name__)
            # A server that accepts and drops at once must not reset the backoff.
            if self.heard - began > self._timeouts.answer_within:
                delays = backoff.delays()
            self.reconnects += 1
            await asyncio.sleep(next(delays))

    async def serve_one_connection(self) -> None:
        """It ends only by raising one of `CONNECTION_LOST`."""
        async with await self._connect() as socket:
            log.info("connected to %s", self._url)
            self._unacked, self._retry_at, self._to_renew = {}, {}, set()
            self.connected, self._asked = True, None
            self._opened, self._abandoned = time.monotonic(), False
            self._overload.reset()
            # Not a TaskGroup: before Python 3.13 it loses a cancellation that meets a failure.
            halves = [asyncio.create_task(half(socket)) for half in (self._receive, self._maintain)]
            try:
                await next(asyncio.as_completed(halves))
            finally:
                self.connected = False
                for half in halves:
                    half.cancel()
                await asyncio.gather(*halves, return_exceptions=True)

    async def _connect(self) -> ClientConnection:
        try:
            return await connect(
                self._url,
                open_timeout=self._timeouts.answer_within,
                close_timeout=1,
                ping_interval=None,  # Bybit wants its own ping, as text
                max_size=_MOST_FRAME_BYTES,
            )
        except ImportError:
            raise ConnectionError(
                "the environment names a SOCKS proxy, which cannot be used; "
                "name an HTTP proxy instead, or add this host to no_proxy"
            ) from None
        except OSError:  # a bad certificate is a ValueError too, and explains itself
            raise
        except ValueError as error:
            raise ConnectionError(f"its address, or a proxy's, cannot be used: {error}") from None

    async def _receive(self, socket: ClientConnection) -> None:
        overload, yielded = self._overload, 0.0
        while True:
            raw = await socket.recv(decode=False)
            self.heard = now = time.monotonic()
            if self.observer:
                self.observer.received(raw)
            if not (overload.coalescing and overload.holds(raw)):
                self._handle(raw)
            # `recv` does not yield while frames are buffered, and scrapes must go on in a flood.
            if now - yielded > _BETWEEN_YIELDS:
                self._check_backlog(socket)
                await asyncio.sleep(0)
                yielded = time.monotonic()

    def _check_backlog(self, socket: ClientConnection) -> None:
        overload, descriptor = self._overload, socket.transport.get_extra_info("socket")
        backlog = unread_bytes(descriptor.fileno()) if descriptor else 0
        for raw in overload.note(backlog, now := time.monotonic()):
            self._handle(raw)
        if overload.coalescing and now - self._warned > _WARN_EVERY:
            self._warned = now
            log.warning("%s: frames outrun us, so only the latest trades are read", self._url)
        if overload.hopeless or self._abandoned:
            raise Unanswered("it has fallen behind")

    def _handle(self, raw: bytes) -> None:
        try:
            frame = wire.decode_frame(raw)
        except wire.WireError as error:
            self.bad_frames += 1
            if self.bad_frames.bit_count() == 1:  # the 1st, 2nd, 4th, 8th…
                log.warning("%s (%d so far)", error, self.bad_frames)
            return
        if isinstance(frame, wire.Ack):
            self._acknowledge(frame)
        elif isinstance(frame, wire.TopicAck):
            self._acknowledge_topics(frame.success_topics or [], frame.fail_topics or [])
        elif not isinstance(frame, wire.Other):
            self._deliver(frame)

    def _acknowledge_topics(self, granted: list[str], failed: list[str]) -> None:
        for request_id, (topics, sent) in list(self._unacked.items()):
            for topic in (topic for topic in topics if topic in failed):
                self._refuse(topic, "it is among the topics that failed")
            if left := [topic for topic in topics if topic not in (*granted, *failed)]:
                self._unacked[request_id] = left, sent
            else:
                del self._unacked[request_id]
        self.refused = {topic: why for topic, why in self.refused.items() if topic not in granted}

    def _refuse(self, topic: str, why: str) -> None:
        log.warning("Bybit refused %s: %s", topic, why)
        self.refused[topic] = why
        self._retry_at[topic] = time.monotonic() + self._timeouts.retry_refused_after

    def _acknowledge(self, ack: wire.Ack) -> None:
        # Spot acks have been seen without an id. Acks come in order, so it answers the oldest
        # request.
        request_id = ack.request_id or next(iter(self._unacked), "")
        topics, _ = self._unacked.pop(request_id, ([], 0.0))
        if self._account and request_id == "auth" and not ack.success:
            raise Unanswered(f"the login was refused: {self._account.redact(ack.message)}")
        if len(topics) > 1 and not ack.success:
            # One bad topic voids the whole request, so find it by asking for each alone.
            self._retry_at.update(dict.fromkeys(topics, 0.0))
        elif ack.success or "already subscribed" in ack.message:
            self.refused = {t: why for t, why in self.refused.items() if t not in topics}
        elif topics:
            self._refuse(topics[0], ack.message)

    async def _maintain(self, socket: ClientConnection) -> None:
        if self._account:
            self._unacked["auth"] = ([], time.monotonic())
            await self._send(socket, self._account.login())
        timeouts, self._pinged = self._timeouts, time.monotonic()
        unanswered_since = float("inf")
        while True:
            if "auth" not in self._unacked:
                await self._follow_wanted(socket)
            await asyncio.sleep(_TICK)
            self._check_backlog(socket)
            now = time.monotonic()
            if self.heard >= unanswered_since:
                unanswered_since = float("inf")
            if now - unanswered_since > timeouts.answer_within:
                raise Unanswered("no answer to a ping")
            if any(now - sent > timeouts.answer_within for _, sent in self._unacked.values()):
                raise Unanswered("no answer to a subscription")
            if now - self._pinged >= timeouts.ping_every:
                self._pinged, unanswered_since = now, min(unanswered_since, now)
                await self._send(socket, wire.request("ping", next(self._ids), []))
            for topic in [topic for topic, due in self._retry_at.items() if due <= now]:
                del self._retry_at[topic]
                await self._subscribe(socket, [topic])
            renewing = sorted(self._to_renew & set(self._topics) - self.refused.keys())
            self._to_renew = set()
            for topics in _chunks(renewing):
                await self._send(socket, wire.request("unsubscribe", next(self._ids), topics))
                await self._subscribe(socket, topics)

    async def _follow_wanted(self, socket: ClientConnection) -> None:
        asked, wanted = self._asked or set(), self._topics
        for topics in _chunks(sorted(asked.difference(wanted))):
            await self._send(socket, wire.request("unsubscribe", next(self._ids), topics))
            for topic in topics:
                self.refused.pop(topic, None)
                self._retry_at.pop(topic, None)
        for topics in _chunks([topic for topic in wanted if topic not in asked]):
            await self._subscribe(socket, topics)
        self._asked = set(wanted)

    async def _subscribe(self, socket: ClientConnection, topics: list[str]) -> None:
        request_id = next(self._ids)
        self._unacked[request_id] = (topics, time.monotonic())
        await self._send(socket, wire.request("subscribe", request_id, topics))

    async def _send(self, socket: ClientConnection, text: str) -> None:
        if self.observer:
            self.observer.sent(text)
        async with asyncio.timeout(self._timeouts.answer_within):
            await socket.send(text)


def _chunks(topics: list[str]) -> list[list[str]]:
    return [topics[i : i + _TOPICS_A_REQUEST] for i in range(0, len(topics), _TOPICS_A_REQUEST)]
