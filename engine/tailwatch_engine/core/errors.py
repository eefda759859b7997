"""The errors that Tailwatch raises on purpose.

TailwatchError
    InputError      the caller's data or settings are wrong; the message names the cause
    FitError        the data are well formed, but no usable model came of them
"""

from collections.abc import Iterator
from contextlib import contextmanager


class TailwatchError(Exception):
    """The base of every error that Tailwatch raises on purpose."""


class InputError(TailwatchError, ValueError):
    """The caller's data or settings are wrong."""


class FitError(TailwatchError):
    """No usable model could be fitted."""


@contextmanager
def error_context(source: object) -> Iterator[None]:
    """Put the file, flag or setting at fault in front of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
