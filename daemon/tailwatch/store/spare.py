"""A second copy of a few records, outside SQLite.

SQLite takes a damaged write-ahead log for one that ends early, and says nothing. It also cannot be
opened on a full disk. This file can be read in both cases, and gzip gives it a checksum.
"""

import gzip
import os
import zlib
from pathlib import Path

import msgspec

from tailwatch.store.damage import Damaged

Rows = list[tuple[str, str]]  # each record's name and JSON


def write_spare(path: Path, rows: Rows) -> None:
    """A kill or a power cut leaves either the old file or the new one."""
    draft = path.with_suffix(".draft")
    with draft.open("wb") as file:
        file.write(gzip.compress(msgspec.json.encode(rows), compresslevel=1))
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def read_spare(path: Path) -> Rows | None:
    """None if none has been written."""
    try:
        return msgspec.json.decode(gzip.decompress(path.read_bytes()), type=Rows)
    except FileNotFoundError:
        return None
    except (OSError, EOFError, zlib.error, msgspec.DecodeError) as error:
        raise Damaged(str(error)) from None
