"""The one place where users' files become text."""

import codecs
import gzip
import zlib
from pathlib import Path

from tailwatch_engine.core.errors import InputError

MOST_BYTES = 2**30  # unpacked


def read_text(path: Path) -> str:
    """Unpack gzip, and decode UTF-8 or UTF-16 with or without a byte-order mark."""
    try:
        with path.open("rb") as file:
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            raw = (gzip.GzipFile(fileobj=file) if packed else file).read(MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"{path}: cannot be read: {getattr(error, 'strerror', '') or error}"
        ) from None
    if len(raw) > MOST_BYTES:
        raise InputError(f"{path}: holds over {MOST_BYTES:,} bytes")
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
