"""How late the event loop runs its callbacks."""

import asyncio
import time
from collections import deque

_PROBE_EVERY, _PROBES_KEPT = 0.1, 100


class LoopLag:
    def __init__(self) -> None:
        self._lags: deque[float] = deque([0.0], maxlen=_PROBES_KEPT)

    @property
    def worst(self) -> float:
        """Of the last ten seconds or so, in seconds."""
        return max(self._lags)

    async def run(self) -> None:
        while True:
            began = time.monotonic()
            await asyncio.sleep(_PROBE_EVERY)
            self._lags.append(max(time.monotonic() - began - _PROBE_EVERY, 0.0))
