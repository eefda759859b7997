"""The one place where users' files become text."""

import io
import json
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from xopen import xopen

from tailwatch_engine.core.errors import InputError

UNREADABLE = "\ufffd"  # stands for a byte that is not UTF-8


@dataclass(frozen=True)
class SizeLimit:
    bytes: int  # unpacked
    rows: int
    columns: int

    def check(self, path: Path, *, size: int = 0, rows: int = 0, columns: int = 0) -> None:
        counts = (size, self.bytes, "bytes"), (rows, self.rows, "rows")
        for count, most, unit in (*counts, (columns, self.columns, "columns")):
            if count > most:
                raise InputError(f"{path}: holds over {most:,} {unit}")


ANY_FILE = SizeLimit(2**30, 50_000_000, 20_000)


# zipfile raises RuntimeError for a password, and for a method of packing that it lacks.
_DAMAGE = (
    *(OSError, EOFError, RuntimeError, UnicodeDecodeError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
)


@contextmanager
def opening(path: Path) -> Iterator[None]:
    """Turn whatever stops a file from being opened or unpacked into an error that names it."""
    try:
        yield
    except _DAMAGE as error:
        cause = getattr(error, "strerror", "") or error
        raise InputError(f"{path}: cannot be read: {cause}") from None


def read_text(path: Path) -> str:
    return decode(path, read_bytes(path))


def read_bytes(path: Path, limit: SizeLimit = ANY_FILE) -> bytes:
    with opening(path), path.open("rb") as file:
        return unpack(path, file, limit)


def unpack(path: Path, file: IO[bytes], limit: SizeLimit) -> bytes:
    """All that is in it. The compression is known from its bytes, since a name can be wrong."""
    raw = file.read(limit.bytes + 1)
    limit.check(path, size=len(raw))
    try:
        with xopen(io.BytesIO(raw), "rb", threads=0) as packed:
            raw = packed.read(limit.bytes + 1)
    except Exception as error:  # noqa: BLE001, since each codec has an error class of its own
        raise InputError(f"{path}: cannot be read: {error}") from None
    limit.check(path, size=len(raw))
    return raw


def decode(path: Path, raw: bytes, errors: str = "strict") -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    try:
        text = raw.decode(json.detect_encoding(raw), errors)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: is not UTF-8 or UTF-16 text; save it as UTF-8"
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
