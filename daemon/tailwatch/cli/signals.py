"""Running until a signal says to stop."""

import asyncio
import contextlib
import logging
import os
import signal
import sys
from collections.abc import Callable, Coroutine
from typing import Any, NoReturn

from tailwatch_engine.core.errors import InputError

log = logging.getLogger(__name__)

_STOP_WITHIN = 8.0


def run_until_signalled(
    main: Coroutine[Any, Any, None], on_hangup: Callable[[], None] | None = None
) -> NoReturn:
    """SIGTERM or Ctrl-C cancels `main`, and the process ends with status 0.

    If `main` fails the process ends too, whatever its threads are doing.
    """

    async def guarded() -> NoReturn:
        task = asyncio.ensure_future(main)
        loop, stopping = asyncio.get_running_loop(), list[asyncio.TimerHandle]()

        def stop() -> None:
            if not stopping:  # `task.cancelling()` is also true while any timeout is firing
                stopping.append(
                    loop.call_later(_STOP_WITHIN, _leave, "it has not stopped in time", 1)
                )
                task.cancel()

        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop)
        if on_hangup:
            loop.add_signal_handler(signal.SIGHUP, on_hangup)
        try:
            with contextlib.suppress(asyncio.CancelledError):
                await task
        except* InputError:
            raise
        except* Exception:
            log.exception("a task has died")
            _leave("stopped", 1)
        _leave("stopped", 0)

    asyncio.run(guarded())


def _leave(message: str, status: int) -> NoReturn:
    log.log(logging.ERROR if status else logging.INFO, message)
    logging.shutdown()
    sys.stdout.flush()
    # `asyncio.run` and an ordinary exit both wait for threads, which may be busy or stuck.
    os._exit(status)
