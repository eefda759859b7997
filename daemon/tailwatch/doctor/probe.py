"""What all the checks share: the settings, the client, and one deadline."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import aiohttp

from tailwatch.bybit.stream import StreamTimeouts
from tailwatch.doctor.findings import Fault
from tailwatch.doctor.recorder import RecordingRest
from tailwatch.doctor.redaction import Redactor
from tailwatch.doctor.remedies import explain
from tailwatch.files.recording import Connection
from tailwatch.settings import Settings

Result = TypeVar("Result")

NO_REST = Fault("REST cannot be used", "", untried=True)
OUT_OF_TIME = Fault(
    "the time ran out",
    "Mend whatever hangs or, with many symbols, raise bybit.requests_per_second.",
    untried=True,
)


@dataclass(frozen=True)
class Patience:
    """In seconds."""

    in_all: float = 45.0
    for_accounts: float = 15.0  # the symbols that they hold are checked only after that
    listening: float = 1.5  # to a stream that has answered everything, for a frame that is amiss
    stream: StreamTimeouts = field(default_factory=StreamTimeouts)


class Probe:
    def __init__(
        self, settings: Settings, session: aiohttp.ClientSession, patience: Patience
    ) -> None:
        self.settings, self.session, self.patience = settings, session, patience
        self.deadline = time.monotonic() + patience.in_all
        secrets = (
            s for each in settings.accounts.values() for s in (each.api_key, each.api_secret)
        )
        self.redactor = Redactor(secret.get_secret_value() for secret in secrets)
        self.rest = RecordingRest(session, settings, self.redactor)
        self.connections: list[Connection] = []
        # The exchange's time at its first reply, or 0 if REST is of no use. Every later request is
        # made from this, so that a replay is asked just what was recorded.
        self.now = 0

    async def ask(
        self, job: Callable[[], Coroutine[Any, Any, Result]], within: float | None = None
    ) -> Result | Fault:
        """`attempt`, for a job that needs REST."""
        return await self.attempt(job, "bybit.rest_url", within) if self.now else NO_REST

    async def ask_each(
        self, job: Callable[[str], Coroutine[Any, Any, Result]], keys: Sequence[str]
    ) -> dict[str, Result | Fault]:
        answers = await asyncio.gather(*(self.ask(partial(job, key)) for key in keys))
        return dict(zip(keys, answers, strict=True))

    async def attempt(
        self,
        job: Callable[[], Coroutine[Any, Any, Result]],
        setting: str,
        within: float | None = None,
    ) -> Result | Fault:
        """Any error is a fault of this job alone. `setting` names what it tries."""
        left = self.deadline - time.monotonic()
        if left <= 0:
            return OUT_OF_TIME
        try:
            async with asyncio.timeout(min(left, within or left)) as timeout:
                return await job()
        except Exception as error:  # noqa: BLE001
            if timeout.expired() and left <= (within or left):
                return OUT_OF_TIME
            return explain(error, setting, self.redactor)
