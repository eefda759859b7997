"""Holding up work that the daemon does on another thread."""

import threading


class Gate:
    """While it is shut, a method's thread waits at its start."""

    def __init__(self, monkeypatch, owner, name):
        self._open, self.has_stopped_one, method = threading.Event(), False, getattr(owner, name)
        self._open.set()

        def gated(*arguments):
            self.has_stopped_one |= not self._open.is_set()
            assert self._open.wait(60)
            return method(*arguments)

        monkeypatch.setattr(owner, name, gated)

    def __enter__(self):
        self._open.clear()

    def __exit__(self, *_):
        self._open.set()
