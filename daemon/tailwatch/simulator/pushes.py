"""The private stream's pushes, which are sent in order, and as late as the account's faults say."""

from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from tailwatch.simulator.account import Account
from tailwatch.simulator.ledger import Change
from tailwatch.simulator.streams import Client

_MOST_WAITING = 10_000


class Pushes:
    def __init__(
        self,
        account: Account,
        subscribers: Callable[[str], Iterable[Client]],
        send: Callable[[object, list[Client]], Awaitable[None]],
    ) -> None:
        self._account, self._subscribers, self._send = account, subscribers, send
        # Each goes to those who were subscribed when it was made. Bybit replays nothing.
        self._waiting: deque[tuple[float, list[Client], dict[str, Any]]] = deque(
            maxlen=_MOST_WAITING
        )

    async def tell(self, change: Change) -> None:
        account = self._account
        due = account.now() + account.faults.stream_lag
        for topic, data in account.pushes(change):
            frame = {"id": f"{account.name}-{topic}-{change.time}", "topic": topic}
            clients = [each for each in self._subscribers(topic) if each.account is account]
            self._waiting.append(
                (due, clients, frame | {"creationTime": change.time, "data": data})
            )
            due += account.faults.between_pushes
        await self.send_those_due()

    async def send_those_due(self) -> None:
        while self._waiting and self._waiting[0][0] <= self._account.now():
            _, clients, frame = self._waiting.popleft()
            await self._send(frame, clients)
