"""A bound on how often something is done, which still lets a short burst through."""

import time


class Allowance:
    """A token bucket. It holds up to `burst`, and gains one `every` so many seconds."""

    def __init__(self, burst: int, every: float) -> None:
        self._burst, self._every = burst, every
        self._left, self._counted = float(burst), time.monotonic()

    def take(self) -> bool:
        now = time.monotonic()
        left = min(self._left + (now - self._counted) / self._every, self._burst)
        self._left, self._counted = left - (left >= 1), now
        return left >= 1
