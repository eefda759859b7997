"""Imported only by the server that forks `hurried` daemons."""

import gc
import time

# Before any module can take the true clock for its own.
time.haste, _monotonic = 1, time.monotonic
time.monotonic = lambda: time.haste * _monotonic()

import tests.support.hurried  # noqa: E402, F401
from tailwatch.rehearsal import rehearsals  # noqa: E402

for rehearsal in rehearsals("default"):
    rehearsal()
gc.freeze()
