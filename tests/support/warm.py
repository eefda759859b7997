"""Imported only by the server that forks `hurried` daemons, and the workers of others."""

import gc
import time

# Before any module can take the true clock for its own.
time.haste, _monotonic = 1, time.monotonic
time.monotonic = lambda: time.haste * _monotonic()

import arch  # noqa: E402, F401

import tailwatch.cli.app  # noqa: E402, F401
import tests.support.hurried  # noqa: E402, F401
from tailwatch.workers.warm_up import warm_up  # noqa: E402

warm_up("default")
gc.freeze()
