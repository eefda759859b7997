"""The kinds of value that settings hold, and their checks."""

import re
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    PlainSerializer,
    SerializationInfo,
)
from yarl import URL

from tailwatch.core.symbols import factor_key, instrument_key
from tailwatch_engine.core.times import DAY, format_duration, parse_duration
from tailwatch_engine.risk.periods import Period
from tailwatch_engine.risk.scenarios import Shock

MOST_NAME_LENGTH = 100
AS_WRITTEN = "as written"  # the context for a dump that can be read as settings again
# Far beyond any real price or sum of dollars, and near enough to 1 that their products are finite.
LEAST_POSITIVE, MOST_POSITIVE = 1e-12, 1e15

_LONGEST_DURATION = 1_000_000 * DAY  # so that a time this far ahead still has a date
_MOST_SHOCK = 1_000.0


def _duration(value: object) -> int:
    if (seconds := parse_duration(str(value))) > _LONGEST_DURATION:
        raise ValueError(f"a duration is at most {format_duration(_LONGEST_DURATION)}")
    return seconds


def _path(path: Path) -> Path:
    if "\0" in str(path):
        raise ValueError("a path cannot hold a NUL character")
    return path


def _dumped_duration(seconds: int, info: SerializationInfo) -> int | str:
    return format_duration(seconds) if info.context == AS_WRITTEN else seconds


def _confidence(value: float) -> float:
    if not 0.5 < value < 1:
        hint = f"; did you mean {value / 100:g}?" if 50 < value < 100 else ""
        raise ValueError(f"a confidence lies between 0.5 and 1, not {value:g}{hint}")
    return value


def checked_shocks(value: dict[str, str | float]) -> dict[str, str | float]:
    shocks = {factor_key(symbol): text for symbol, text in value.items()}
    if len(shocks) < len(value):
        raise ValueError("one symbol is shocked twice")
    for symbol, text in shocks.items():
        if Shock.parse(symbol, str(text)).value > _MOST_SHOCK:
            raise ValueError(f"{symbol}: a shock is at most {_MOST_SHOCK:+,.0%}")
    return shocks


def checked_pair(text: str) -> str:
    sides = text.split("/")
    if len(sides) != 2 or len(set(keys := [instrument_key(side) for side in sides])) != 2:
        raise ValueError(f"{text!r} is not a pair: write two symbols, as in BTCUSDT/ETHUSDT")
    return "/".join(keys)


def checked_period(text: str) -> str:
    return str(Period.parse(text))


def split_address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and int(port) < 65_536):
        raise ValueError(f"{text!r} is not an address: write HOST:PORT, as in 127.0.0.1:9753")
    return host.strip("[]"), int(port)


def checked_address(text: str) -> str:
    split_address(text)
    return text


def split_shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]{1,3})/([0-9]{1,3})", text.strip())
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise ValueError(f"{text!r} is not a shard: write 1/2 for the first of two")
    return int(match[1]), int(match[2])


def checked_shard(text: str) -> str:
    return "{}/{}".format(*split_shard(text))


def checked_url(*schemes: str) -> AfterValidator:
    def check(text: str) -> str:
        parts = urlsplit(text.strip())
        if parts.scheme not in schemes or not parts.hostname or parts.port == 0:
            raise ValueError(
                f"{text!r} is not a URL that starts with {schemes[0]}:// or {schemes[1]}://"
            )
        URL(text.strip())  # the client is stricter, and would otherwise refuse it only once running
        return text.strip()

    return AfterValidator(check)


Duration = Annotated[int, BeforeValidator(_duration), PlainSerializer(_dumped_duration)]
Confidence = Annotated[float, AfterValidator(_confidence)]
Symbol = Annotated[str, Field(max_length=100), AfterValidator(instrument_key)]
Name = Annotated[str, Field(min_length=1, max_length=MOST_NAME_LENGTH)]
Positive = Annotated[FiniteFloat, Field(ge=LEAST_POSITIVE, le=MOST_POSITIVE)]
Share = Annotated[FiniteFloat, Field(ge=LEAST_POSITIVE, le=1)]
LocalPath = Annotated[Path, AfterValidator(_path)]
HttpUrl = Annotated[str, checked_url("https", "http")]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)
