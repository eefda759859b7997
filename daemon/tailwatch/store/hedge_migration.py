"""Format 4 kept a proposal and a ledger for each portfolio. Format 5 keeps one record, its life.

It works on the stored JSON, so that it stays the same when the classes change. The daemon gives
each life to its portfolio's account or file, which only the settings know.
"""

import json
import sqlite3
from typing import Any

from tailwatch.store.damage import Damaged
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.times import parse_time

_Json = dict[str, Any]


def join_proposals_and_ledgers(database: sqlite3.Connection) -> None:
    # Executions from about this time on have not been seen in the positions.
    (stopped,) = database.execute("SELECT coalesce(max(time), 0) FROM shown").fetchone()
    try:
        proposals, ledgers = (_read(database, shelf) for shelf in ("proposals", "hedges"))
        lives = {
            name: _life(name, proposals.get(name), ledgers.get(name, {}), 1000 * stopped)
            for name in proposals | ledgers
        }
    except (ValueError, LookupError, TypeError, AttributeError, InputError) as error:
        raise Damaged(f"a stored hedge is unreadable: {error!r}") from None
    database.execute("DELETE FROM shelves WHERE shelf IN ('proposals', 'hedges')")
    database.executemany(
        "INSERT INTO shelves VALUES ('lives', ?, ?)",
        [(f"portfolio:{name}", json.dumps(life)) for name, life in lives.items()],
    )


def _read(database: sqlite3.Connection, shelf: str) -> dict[str, _Json]:
    rows = database.execute("SELECT name, json FROM shelves WHERE shelf = ?", (shelf,))
    return {name: json.loads(text) for name, text in rows}


def _life(name: str, stored: _Json | None, ledger: _Json, cursor: int) -> _Json:
    records = ledger.get("records") or ([_record(stored["proposal"])] if stored else [])
    audits = []
    for key, leg, position in ledger.get("sizes", ()):
        each = {"key": key, "leg": leg, "position": position}
        each["awaited"] = _awaited(ledger.get("awaited"), stored, records, (key, leg))
        each["fills"] = _fills(ledger["fills"], records, (key, leg))
        audits.append({"ledger": each, "entered": each, "cursor": cursor, "at_cursor": None})
    return {
        "latest": stored and _attempt(stored, ledger.get("awaited")),
        "audits": audits,
        "records": records,
        "needs": ledger.get("needs", {}),
        "spent": ledger.get("times_filled", ()),
        "settled": ledger.get("settled", 0.0),
        "portfolios": [name],
    }


def _attempt(stored: _Json, awaited: _Json | None) -> _Json:
    """A record of format 1 has only `proposal` and `answers`."""
    proposal, answers = stored["proposal"], stored["answers"]
    is_awaited = awaited and awaited["id"] == proposal["id"]
    return {
        "proposal": proposal,
        "made_from": awaited["digest"] if awaited and is_awaited else proposal["data"]["key"],
        "settings": answers["settings"] if answers else "",
        "label": None if stored.get("moved") else stored.get("label"),
        "expires": parse_time(proposal["data"]["expires_at"]),
        "repeats": stored.get("repeats", False),
        "is_current": bool(answers) and bool(is_awaited or not stored.get("share_shown")),
        "is_open": not stored.get("filled"),
    }


def _record(proposal: _Json) -> _Json:
    """The first release kept no history."""
    data = proposal["data"]
    return {name: data.get(name, "") for name in ("key", "why", "orders", "expires_at")} | {
        "id": proposal["id"],
        "type": proposal.get("type", "hedge.proposed"),
        "cost": data.get("cost"),
        "proposed_at": proposal["timestamp"],
        "status": proposal["status"],
    }


def _awaited(
    awaited: _Json | None, stored: _Json | None, records: list[_Json], leg: tuple[str, int]
) -> _Json | None:
    orders = awaited["orders"] if awaited else ()
    if not (awaited and (order := next((o for o in orders if (o["key"], o["leg"]) == leg), None))):
        return None
    seen = stored if stored and stored["proposal"]["id"] == awaited["id"] else {}
    return {name: order[name] for name in ("quantity", "price", "unit_cost", "base", "filled")} | {
        "proposal": next(each["key"] for each in records if each["id"] == awaited["id"]),
        "is_lift": awaited["is_release"],
        "is_open": awaited["is_open"],
        "shown": seen.get("share_shown", 0.0),
        "is_crossed": seen.get("moved_back", False),
    }


def _fills(fills: list[_Json], records: list[_Json], leg: tuple[str, int]) -> list[_Json]:
    """One for each proposal, where there was one for each part. Money so far stays in `records`."""
    found = []
    for record in records:
        parts = [f for f in fills if (f["proposal"], f["key"], f["leg"]) == (record["id"], *leg)]
        if size := sum(part["size"] for part in parts):
            symbol = leg[0].rpartition(":")[2]
            asked = next(float(o["qty"]) for o in record["orders"] if o["symbol"] == symbol)
            found.append(
                {name: parts[-1][name] for name in ("time", "funded", "unit_cost")}
                | {"proposal": record["key"], "is_lift": False, "is_stated": False, "size": size}
                | {"entry": sum(part["size"] * part["entry"] for part in parts) / size}
                | {"traded": record["filled_share"] * asked * (1 if size > 0 else -1)}
            )
    return found
