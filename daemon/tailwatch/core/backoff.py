"""How long to wait before trying again."""

import random
from collections.abc import Iterator


def delays(first: float = 0.5, longest: float = 30.0) -> Iterator[float]:
    """Seconds that double up to `longest`, each jittered so that clients do not retry in step."""
    ceiling = first
    while True:
        yield random.uniform(ceiling / 2, ceiling)
        ceiling = min(2 * ceiling, longest)
