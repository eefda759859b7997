"""Durations and instants as text. Inside the engine both are whole seconds."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from tailwatch_engine.core.errors import InputError

MINUTE, HOUR, DAY, WEEK = 60, 3_600, 86_400, 604_800
YEAR = 365 * DAY

_UNITS = {"d": DAY, "h": HOUR, "m": MINUTE, "s": 1}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def parse_duration(text: str) -> int:
    """Seconds in a duration such as "5m"."""
    match = re.fullmatch(r"([0-9]{1,9})([smhd])", text.strip())
    if not match or int(match[1]) == 0:
        raise InputError(
            f"{text!r} is not a duration: write a positive whole number and s, m, h or d, as in 5m"
        )
    return int(match[1]) * _UNITS[match[2]]


@lru_cache(256)
def format_duration(seconds: int) -> str:
    """The shortest spelling of a duration, but "24h" for one day."""
    if seconds == DAY:
        return "24h"
    return next(f"{seconds // size}{unit}" for unit, size in _UNITS.items() if seconds % size == 0)


def parse_time(text: str) -> int:
    """Epoch seconds of an ISO 8601 time, which is in UTC unless it has an offset."""
    try:
        moment = datetime.fromisoformat(text.strip())
        moment = moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"{text!r} is not a time: write 2025-06-22 or 2025-06-22T14:00:00Z"
        ) from None
    return int(moment.timestamp())


def format_time(seconds: float) -> str:
    return (_EPOCH + timedelta(seconds=int(seconds))).strftime("%Y-%m-%dT%H:%M:%SZ")


def round_up(time: int, step: int) -> int:
    return -(-time // step) * step


def round_down(time: int, step: int) -> int:
    return time // step * step


def distance_from_an_hour(horizon: int) -> float:
    """As a ratio. The nearest horizon serves for what has none of its own."""
    return max(horizon / HOUR, HOUR / horizon)
