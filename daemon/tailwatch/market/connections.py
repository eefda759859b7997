"""One category's topics, on as many WebSockets as Bybit's limit on their length calls for."""

from collections.abc import Callable, Mapping

from tailwatch.bybit.stream import Stream
from tailwatch.market.health import StreamHealth

_MOST_CHARACTERS = 21_000


def _length(topics: list[str]) -> int:
    """Bybit does not say whether quotes and commas count, so they do here."""
    return sum(len(topic) + 3 for topic in topics)


class Connections:
    """A symbol's topics share a socket, and stay on it while they fit."""

    def __init__(self, connect: Callable[[], Stream]) -> None:
        self.of: dict[str, Stream] = {}  # by symbol
        self._connect = connect
        self._streams: list[Stream] = []  # idle ones too, so that no count goes down

    @property
    def in_use(self) -> set[Stream]:
        return set(self.of.values())

    def want(self, topics: Mapping[str, list[str]]) -> None:
        """`topics` are by symbol."""
        before, self.of = self.of, {}
        room = dict.fromkeys(self._streams, _MOST_CHARACTERS - 1)
        for key in sorted(topics, key=lambda key: key not in before):
            needed = _length(topics[key])
            choices = [before[key], *room] if key in before else room
            if not (stream := next((s for s in choices if room[s] >= needed), None)):
                self._streams.append(stream := self._connect())
                room[stream] = _MOST_CHARACTERS - 1
            self.of[key] = stream
            room[stream] -= needed
        for stream in self._streams:
            stream.want(t for key, each in topics.items() if self.of[key] is stream for t in each)

    def health(self) -> StreamHealth:
        used, ever = self.in_use, self._streams
        return StreamHealth(
            all(s.connected for s in used),
            sum(s.reconnects for s in ever),
            sum(s.bad_frames for s in ever),
            sum(len(s.refused) for s in used),
            any(s.coalescing for s in used),
            sum(s.coalesced for s in ever),
        )
