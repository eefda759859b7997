"""The one place where users' files become text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from tailwatch_engine.core.errors import InputError

MOST_BYTES = 2**30  # unpacked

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


def read_bytes(path: Path) -> bytes:
    with opening(path), path.open("rb") as file:
        return unpack(path, file)


def unpack(path: Path, file: IO[bytes]) -> bytes:
    """All that is in it. Gzip, bzip2 and xz are known by their first bytes."""
    raw = file.read(MOST_BYTES + 1)
    if raw.startswith(b"\x1f\x8b"):
        raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MOST_BYTES + 1)
    elif re.match(rb"BZh\d1AY", raw):
        raw = bz2.BZ2File(io.BytesIO(raw)).read(MOST_BYTES + 1)
    elif raw.startswith(b"\xfd7zXZ"):
        with lzma.open(io.BytesIO(raw)) as packed:
            raw = packed.read(MOST_BYTES + 1)
    if len(raw) > MOST_BYTES:
        raise InputError(f"{path}: holds over {MOST_BYTES:,} bytes")
    return raw


def decode(path: Path, raw: bytes) -> str:
    """UTF-8 or UTF-16, with or without a byte-order mark."""
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: is not UTF-8 or UTF-16 text; save it as UTF-8"
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
