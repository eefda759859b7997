"""One category's topics, on as many WebSockets as Bybit's limits on them call for."""

from collections.abc import Callable, Mapping

from tailwatch.bybit.stream import Stream
from tailwatch.market.health import StreamHealth

_MOST_CHARACTERS = 21_000


class Connections:
    """A symbol's topics share a socket, and stay on it while they fit."""

    def __init__(self, connect: Callable[[], Stream], most_topics: int = 100) -> None:
        self.of: dict[str, Stream] = {}  # by symbol
        self._connect, self._most_topics = connect, most_topics
        self._streams: list[Stream] = []  # idle ones too, so that no count goes down

    @property
    def in_use(self) -> set[Stream]:
        return set(self.of.values())

    def want(self, topics: Mapping[str, list[str]]) -> None:
        """`topics` are by symbol."""
        before, self.of = self.of, {}
        room = dict.fromkeys(self._streams, _MOST_CHARACTERS - 1)
        for key in sorted(topics, key=lambda key: key not in before):
            needed = self._room_for(topics[key])
            choices = [before[key], *room] if key in before else room
            if not (stream := next((s for s in choices if room[s] >= needed), None)):
                self._streams.append(stream := self._connect())
                room[stream] = _MOST_CHARACTERS - 1
            self.of[key] = stream
            room[stream] -= needed
        for stream in self._streams:
            stream.want(t for key, each in topics.items() if self.of[key] is stream for t in each)

    def _room_for(self, topics: list[str]) -> int:
        """In characters. A topic takes at least its share of them, which limits the count too.

        Bybit does not say whether quotes and commas count, so they do here.
        """
        least = (_MOST_CHARACTERS - 1) // self._most_topics
        return sum(max(len(topic) + 3, least) for topic in topics)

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
