"""The file that `doctor --record` writes and `simulate --replay` reads."""

from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from tailwatch.core.encoding import encode
from tailwatch.files.settings import validate_settings
from tailwatch.files.text import read_bytes, read_text
from tailwatch.settings import Settings
from tailwatch.settings.values import AS_WRITTEN
from tailwatch_engine.core.errors import InputError

FORMAT, VERSION = "tailwatch-recording", 1
NOTICE = (
    "It holds your positions, orders, last minute of transactions, balances and limits. "
    "Keys, signatures, account ids and your services' addresses are left out."
)
# In a replay's replies: how far the recorded machine's clock was behind the exchange's, in seconds.
CLOCK_HEADER = "Tailwatch-Recorded-Clock-Offset"

# What decides the findings. None of it is a secret, an address or a path.
_SHARED_SETTINGS = {"shard", "risk", "portfolios", "scenarios", "challengers", "accounts"}
_SHARED_IN = {"bybit": {"stale_after", "requests_per_second"}, "hedging": {"instruments"}}
_NOT_SHARED_IN = {"portfolios": {"file", "columns"}, "accounts": {"api_key", "api_secret"}}

Silence = Literal["", "timeout", "unreachable"]  # why no reply came, if none did
_Status = Annotated[int, Meta(ge=200, le=599)]


class Message(Struct, omit_defaults=True):
    """A reply's body, or a frame: `json` if it was a JSON object, and otherwise `text`."""

    json: dict[str, Any] | None = None
    text: str = ""

    @property
    def body(self) -> str:
        return self.text if self.json is None else encode(self.json).decode()


class Request(Struct, omit_defaults=True):
    path: str
    query: str = ""
    account: str = ""  # the settings' name for the key that signed it
    status: _Status = 200
    silence: Silence = ""
    reply: Message | None = None


class StreamRequest(Struct, omit_defaults=True):
    """With its acknowledgement, and the first frames of its topics."""

    op: str
    topics: list[str] = []
    replies: list[Message] = []
    then_closed: bool = False


class Connection(Struct, omit_defaults=True):
    path: str
    account: str = ""
    status: _Status | None = None  # of a handshake that was refused
    silence: Silence = ""
    requests: list[StreamRequest] = []


class Recording(Struct, kw_only=True):
    format: str = FORMAT
    version: int = VERSION
    notice: str = NOTICE
    release: str = ""
    recorded_at: str = ""
    clock_offset: float | None = None  # None if it was not measured
    settings: dict[str, Any]
    requests: list[Request]
    connections: list[Connection]


class _Header(Struct):
    format: str = ""
    version: Annotated[int, Meta(ge=1)] = VERSION


def shared_settings(settings: Settings) -> dict[str, Any]:
    return settings.model_dump(
        mode="json",
        context=AS_WRITTEN,
        include={**dict.fromkeys(_SHARED_SETTINGS, True), **_SHARED_IN},
        exclude={name: {"__all__": keys} for name, keys in _NOT_SHARED_IN.items()},
        exclude_defaults=True,
    )


def replay_keys(account: str) -> dict[str, str]:
    """What stands for an account's keys in a replay. A header can hold it, whatever the name."""
    return {"api_key": f"replayed-{account.encode().hex()}", "api_secret": "replayed-secret"}


def is_replaceable(path: Path) -> bool:
    """Whether a recording may be written over it: it is an empty file, or an earlier one."""
    return path.is_file() and (not (data := read_bytes(path)) or FORMAT.encode() in data[:100])


def read_recording(path: Path) -> Recording:
    """Its settings are cut down again, so that a stranger's file can point at nothing."""
    text = read_text(path)
    try:
        header = msgspec.json.decode(text, type=_Header)
        if header.format != FORMAT:
            raise InputError(f"{path}: is not a recording; `tailwatch doctor --record` makes one")
        if header.version > VERSION:
            raise InputError(
                f"{path}: is in format {header.version}, from a newer Tailwatch; "
                f"this one reads up to {VERSION}"
            )
        recording = msgspec.json.decode(text, type=Recording)
        accounts = msgspec.convert(
            recording.settings.get("accounts", {}), dict[str, dict[str, Any]]
        )
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not a whole recording: {error}") from None
    keyed = {"accounts": {name: each | replay_keys(name) for name, each in accounts.items()}}
    settings = validate_settings(recording.settings | keyed, str(path), environment=False)
    return msgspec.structs.replace(recording, settings=shared_settings(settings))
