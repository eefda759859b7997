"""The monitor's latest checkpoint, in parts, so that a fit is written only when it changes."""

import re
import sqlite3
from types import UnionType
from typing import Any

from tailwatch.store import codec
from tailwatch.store.damage import Damaged
from tailwatch.store.writer import Writer
from tailwatch_engine.alarms.incidents import Incidents, IncidentsState
from tailwatch_engine.model.fitting import Fit
from tailwatch_engine.model.rolling.rolling_model import RollingModelState
from tailwatch_engine.monitor.checkpoint import Checkpoint, EvaluationState, HorizonCheckpoint
from tailwatch_engine.risk.results import Forecast

# Each part's stored name, and its attribute of a `HorizonCheckpoint`, in that class's order.
_ROLES = {"track": "model", "lookout": "evaluation", "serving": "serving", "coming": "coming"}
_KINDS: dict[str, type | UnionType] = {
    "incidents": IncidentsState,
    "track": RollingModelState,
    "lookout": EvaluationState,
    "serving": Fit | None,
    "coming": Fit | None,
    "published": Forecast,
}
_NAME = re.compile(r"(incidents)|\d+/(\w+)(?:/\d+)?")


def unpack_part(name: str, packed: bytes) -> Any:
    match, part = _NAME.fullmatch(str(name)), codec.unpack(packed)
    if not (match and isinstance(part, _KINDS.get(match[1] or match[2], ()))):
        raise Damaged(f"the checkpoint's {name} is not what it should be")
    return part


def _assembled(parts: dict[str, Any]) -> Checkpoint | None:
    """A horizon that has lost its model or a fit is left out. Other lost parts start afresh."""
    if not parts:
        return None
    horizons = {}
    for h in {int(name.partition("/")[0]) for name in parts.keys() - {"incidents"}}:
        parts.setdefault(f"{h}/lookout", EvaluationState())
        if all(f"{h}/{role}" in parts for role in _ROLES):
            model, evaluation, serving, coming = (parts[f"{h}/{role}"] for role in _ROLES)
            published = {
                f.time: f for name, f in parts.items() if name.startswith(f"{h}/published")
            }
            horizons[h] = HorizonCheckpoint(model, evaluation, serving, coming, published)
    return Checkpoint(horizons, parts.get("incidents") or Incidents().save())


class Checkpoints:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._written: dict[str, tuple[object, bytes]] = {}  # each part, and how its bytes end

    def read(self, database: sqlite3.Connection) -> Checkpoint | None:
        """What it reads counts as written, so a restart does not pack the same fits again."""
        rows = database.execute("SELECT part, packed FROM checkpoints").fetchall()
        self._written = {name: (unpack_part(name, packed), packed[-8:]) for name, packed in rows}
        return _assembled({name: part for name, (part, _) in self._written.items()})

    def keep(self, checkpoint: Checkpoint) -> None:
        parts: dict[str, object] = {"incidents": checkpoint.incidents}
        for horizon, saved in checkpoint.horizons.items():
            parts |= {f"{horizon}/{role}": getattr(saved, name) for role, name in _ROLES.items()}
            parts |= {f"{horizon}/published/{time}": f for time, f in saved.published.items()}
        self._writer.put("checkpoint", lambda database: self._write(parts, database))

    def _write(self, parts: dict[str, object], database: sqlite3.Connection) -> None:
        # zlib's last bytes are a checksum. Comparing them shows whether an earlier write was rolled
        # back.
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
