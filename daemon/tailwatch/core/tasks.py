"""Tasks that come and go with the settings."""

import asyncio
from collections.abc import Callable, Coroutine, Hashable, Mapping
from typing import Any

Job = Callable[[], Coroutine[Any, Any, None]]


class TaskSet:
    """One task for each name, in a group whose failure ends the daemon."""

    def __init__(self, group: asyncio.TaskGroup) -> None:
        self._group = group
        self._tasks: dict[Hashable, asyncio.Task[None]] = {}

    def keep_running(self, jobs: Mapping[Any, Job]) -> None:
        """Start the jobs that are new, and cancel the tasks that are no longer named."""
        for name in self._tasks.keys() - jobs.keys():
            self._tasks.pop(name).cancel()
        for name, job in jobs.items():
            if name not in self._tasks:
                self._tasks[name] = self._group.create_task(job())


async def wait_for_event(event: asyncio.Event, seconds: float) -> None:
    """Wait until the event is set or the time is up, and clear it."""
    try:
        async with asyncio.timeout(seconds):
            await event.wait()
    except TimeoutError:
        return
    event.clear()
