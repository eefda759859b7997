"""The files in a folder, or in a zip or tar archive. Nothing is ever unpacked to disk."""

import io
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

from tailwatch.files.text import ANY_FILE, SizeLimit, opening, read_bytes, unpack
from tailwatch_engine.core.errors import InputError

ARCHIVE = re.compile(r"\.(zip|tgz|tar(\.(gz|bz2|xz|zst))?)$", re.IGNORECASE)
MOST_MEMBERS = 20_000

_MOST_DEPTH = 2  # a zip of monthly zips


@dataclass(frozen=True)
class Entry:
    """A file. Within an archive its path runs through that, as in prices.zip/BTCUSDT.csv."""

    path: Path
    read: Callable[[], bytes]
    depth: int = 0  # the archives around it
    limit: SizeLimit = ANY_FILE

    @classmethod
    def on_disk(cls, path: Path, limit: SizeLimit = ANY_FILE) -> "Entry":
        return cls(path, partial(read_bytes, path, limit), limit=limit)

    @property
    def is_archive(self) -> bool:
        return bool(ARCHIVE.search(self.path.name))


def folder_entries(folder: Path) -> list[Entry]:
    with opening(folder):
        return [Entry.on_disk(p) for p in sorted(folder.iterdir()) if not _is_hidden(p.name)]


def members(archive: Entry) -> Iterator[Entry]:
    """Read each before taking the next, since the archive is open only that long."""
    if archive.depth >= _MOST_DEPTH:
        raise InputError(f"{archive.path}: is inside {_MOST_DEPTH} other archives; unpack it")
    listing = _zip_members if archive.path.suffix.lower() == ".zip" else _tar_members
    unpacked = 0

    def read(path: Path, open_member: Callable[[], IO[bytes] | None]) -> bytes:
        nonlocal unpacked
        with opening(path), open_member() or io.BytesIO() as file:
            raw = unpack(path, file, archive.limit)
        unpacked += len(raw)
        archive.limit.check(archive.path, size=unpacked)
        return raw

    with opening(archive.path):
        for count, (name, open_member) in enumerate(listing(io.BytesIO(archive.read()))):
            if count == MOST_MEMBERS:
                raise InputError(f"{archive.path}: holds over {MOST_MEMBERS:,} files")
            parts = PurePosixPath(name.lstrip("/")).parts
            if not any(map(_is_hidden, parts)):
                path = archive.path.joinpath(*parts)
                yield Entry(
                    path, partial(read, path, open_member), archive.depth + 1, archive.limit
                )


def read_only_file(entry: Entry) -> tuple[Path, bytes]:
    """The path and bytes of a file or, if it is an archive, of the one file in it."""
    if not entry.is_archive:
        return entry.path, entry.read()
    found = None
    for member in members(entry):
        if found:
            raise InputError(f"{entry.path}: holds several files; unpack the one that is meant")
        found = read_only_file(member)
    if not found:
        raise InputError(f"{entry.path}: holds no file")
    return found


def _zip_members(file: IO[bytes]) -> Iterator[tuple[str, Callable[[], IO[bytes] | None]]]:
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if not member.is_dir():
                yield member.filename, partial(archive.open, member)


def _tar_members(file: IO[bytes]) -> Iterator[tuple[str, Callable[[], IO[bytes] | None]]]:
    with tarfile.open(fileobj=file, mode="r:") as archive:
        for member in archive:
            if member.isfile() or member.islnk() or member.issym():
                # A link comes out empty, and so is named like any file that holds nothing.
                content = partial(archive.extractfile, member) if member.isfile() else io.BytesIO
                yield member.name, content


def _is_hidden(name: str) -> bool:
    """The litter of an operating system or an editor, which the user does not see."""
    return name == "__MACOSX" or (name.startswith((".", "~$")) and name != "..")
