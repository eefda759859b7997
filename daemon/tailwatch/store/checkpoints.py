"""The monitor's latest checkpoint, in parts, so that a fit is written only when it changes."""

import sqlite3

from tailwatch.store import codec
from tailwatch.store.format import Damaged
from tailwatch.store.writer import Writer
from tailwatch_engine.checkpoint import Checkpoint, HorizonCheckpoint

_ROLES = ("track", "lookout", "serving", "coming")


def read_checkpoint(database: sqlite3.Connection) -> Checkpoint | None:
    rows = database.execute("SELECT part, packed FROM checkpoints")
    parts = {name: codec.unpack(packed) for name, packed in rows}
    if not parts:
        return None
    try:
        horizons = {int(name.partition("/")[0]) for name in parts.keys() - {"incidents"}}
        return Checkpoint(
            {h: HorizonCheckpoint(*(parts[f"{h}/{role}"] for role in _ROLES)) for h in horizons},
            parts["incidents"],
        )
    except (KeyError, ValueError) as error:
        raise Damaged(f"the checkpoint lacks a part: {error}") from None


class Checkpoints:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._written: dict[str, tuple[object, bytes]] = {}  # each part, and how its bytes end

    def keep(self, checkpoint: Checkpoint) -> None:
        parts: dict[str, object] = {"incidents": checkpoint.incidents}
        for horizon, saved in checkpoint.horizons.items():
            parts |= {f"{horizon}/{role}": getattr(saved, role) for role in _ROLES}
        self._writer.put("checkpoint", lambda database: self._write(parts, database))

    def _write(self, parts: dict[str, object], database: sqlite3.Connection) -> None:
        # zlib ends with a checksum, which shows whether an earlier write was rolled back.
        stored = dict(database.execute("SELECT part, substr(packed, -8) FROM checkpoints"))
        for name in stored.keys() - parts.keys():
            database.execute("DELETE FROM checkpoints WHERE part = ?", (name,))
        before, self._written = self._written, {}
        for name, part in parts.items():
            last, ending = before.get(name, (None, b""))
            if last is not part or stored.get(name) != ending:
                packed = codec.pack(part)
                database.execute("REPLACE INTO checkpoints VALUES (?, ?)", (name, packed))
                ending = packed[-8:]
            self._written[name] = part, ending
