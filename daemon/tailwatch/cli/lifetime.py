"""Running until a signal says to stop."""

import asyncio
import contextlib
import gc
import logging
import os
import signal
import sys
from collections.abc import Callable, Coroutine
from typing import Any, NoReturn

from tailwatch_engine.errors import InputError


def run_until_signalled(
    main: Coroutine[Any, Any, None], on_hangup: Callable[[], None] | None = None
) -> NoReturn:
    """SIGTERM or Ctrl-C cancels `main`, and the process ends with status 0.

    If `main` fails the process ends too, whatever its threads are doing.
    """

    async def guarded() -> None:
        task = asyncio.ensure_future(main)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(
                number, lambda: task.cancelling() or task.cancel()
            )
        if on_hangup:
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, on_hangup)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    # What is imported lives for ever. Left out of collections, it stays shared with the workers.
    gc.freeze()
    log, status = logging.getLogger(__name__), 0
    try:
        asyncio.run(guarded())
        log.info("stopped")
    except* InputError:
        raise
    except* Exception:
        log.exception("a task has died, so the daemon stops")
        status = 1
    logging.shutdown()
    sys.stdout.flush()
    # An ordinary exit would wait for the monitor's thread, which may be in a long computation.
    os._exit(status)
