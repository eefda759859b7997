"""The state folder and the address to listen on. A running daemon notices neither check."""

import asyncio
import os
import shutil
import sqlite3
from contextlib import closing
from functools import partial
from pathlib import Path

import aiohttp
from yarl import URL

from tailwatch.core.sources import SOURCE_HEADER
from tailwatch.doctor.findings import Section
from tailwatch.doctor.probe import Probe
from tailwatch.market.origin import same_by_name
from tailwatch.settings.values import split_address
from tailwatch.store import bars
from tailwatch.store.damage import Damaged, noticing_damage
from tailwatch.store.format import (
    FILE_NAME,
    MIGRATIONS,
    connect,
    readable_version,
)
from tailwatch_engine.core.times import MINUTE, format_time

_LITTLE_ROOM = 200 * 2**20
_ANSWER_WITHIN = 5.0
_STATE = "state folder"


async def check_machine(probe: Probe, section: Section) -> None:
    for warning in probe.settings.warnings:
        section.warn(
            "settings", warning, "If that is not meant, docs/reference/settings.md has the setting."
        )
    # On a thread and with a section of its own, since a network disk may hang.
    state = Section(section.title)
    look = partial(asyncio.to_thread, _check_state, probe, state)
    if fault := await probe.attempt(look, "state_dir", _ANSWER_WITHIN):
        section.fault(_STATE, fault)
    else:
        section.findings += state.findings
    listening = partial(_check_listen, probe.settings.listen, section)
    if fault := await probe.attempt(listening, "listen", 2 * _ANSWER_WITHIN):
        section.fault("listen", fault)


def _check_state(probe: Probe, section: Section) -> None:
    """It creates nothing. Nor does it try the lock, which a daemon starting then would not get."""
    folder = probe.settings.state_dir.absolute()
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    file, elsewhere = folder / FILE_NAME, "Set state_dir to a folder that this user can write."
    if not nearest.is_dir():
        section.fail(_STATE, f"{nearest} is not a folder", elsewhere)
    elif not os.access(nearest, os.W_OK | os.X_OK):
        section.fail(_STATE, f"{nearest} cannot be written", elsewhere)
    elif locked := [
        path
        for path in (folder / "lock", file, Path(f"{file}-wal"), Path(f"{file}-shm"))
        if path.exists() and not os.access(path, os.R_OK | os.W_OK)
    ]:
        section.fail(_STATE, f"{locked[0]} cannot be written", "Run as the user who owns it.")
    elif (free := shutil.disk_usage(nearest).free) < _LITTLE_ROOM:
        section.warn(_STATE, f"its disk has only {free / 2**20:.0f} MB free", "Make room there.")
    elif not (file.exists() and file.stat().st_size):
        section.ok(_STATE, f"{folder} can be written, and has no state yet")
    else:
        _check_file(probe, file, section)


def _check_file(probe: Probe, file: Path, section: Section) -> None:
    # With no log beside it nobody has it open, and an ordinary reader would leave a log behind.
    mode = "ro" if Path(f"{file.resolve()}-wal").exists() else "ro&immutable=1"
    try:
        with noticing_damage(), closing(connect(file, mode)) as database:
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if version > len(MIGRATIONS):
                detail = f"{file} is in format {version}, from a newer Tailwatch"
                section.fail(_STATE, detail, "Upgrade, or use another state_dir.")
            elif not readable_version(database):
                raise Damaged("it is not Tailwatch's")
            else:
                _check_contents(probe, file, database, section)
    except Damaged as error:
        detail = f"{file} is damaged ({error}), and the daemon will set it aside"
        section.warn(_STATE, detail, "Restore it from a backup, if its history matters.")
    except sqlite3.Error as error:
        section.fail(_STATE, f"{file} cannot be read: {error}", "Check its disk and its owner.")


def _check_contents(
    probe: Probe, file: Path, database: sqlite3.Connection, section: Section
) -> None:
    (host,) = database.execute("SELECT host FROM origin").fetchone() or [""]
    here = URL(probe.settings.bybit.rest_url).host or ""
    newest = max((bars.last_start(database, s) or 0 for s in bars.read_spans(database)), default=0)
    own_folder = "Give each network, and each start of the simulator, a state_dir of its own."
    if host and host != here and not same_by_name(str(host), here):
        detail = f"its prices are from {host}, and will be set aside unless {here} has the same"
        section.warn(_STATE, detail, own_folder)
    elif probe.now and newest > probe.rest.now() / 1000 + 10 * MINUTE:
        detail = f"its bars reach {format_time(newest)}, which the exchange's clock has not"
        section.fail(_STATE, detail, own_folder)
    else:
        section.ok(_STATE, f"{file} can be read and written")


async def _check_listen(address: str, section: Section) -> None:
    """The port is never bound, since a daemon starting then would find it taken."""
    host, port = split_address(address)
    try:
        server = await asyncio.get_running_loop().create_server(asyncio.Protocol, host, 0)
    except OSError:
        section.fail("listen", f"{host} is not an address of this machine", "Correct `listen`.")
        return
    local = server.sockets[0].getsockname()[0]
    server.close()
    target = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(local, local)
    holder = await _holder(URL.build(scheme="http", host=target, port=port)) if port else None
    if holder is None:
        section.ok("listen", f"{address} is free")
    elif holder:
        section.ok("listen", f"a Tailwatch daemon is already serving on {address}")
    else:
        section.fail("listen", f"another program has {address}", "Set `listen` to a free port.")


async def _holder(url: URL) -> bool | None:
    """Whether it is Tailwatch that listens there. None if nothing does."""
    timeout = aiohttp.ClientTimeout(_ANSWER_WITHIN)
    try:
        async with aiohttp.request(
            "GET", url / "healthz", timeout=timeout, allow_redirects=False
        ) as reply:
            if reply.status == 404:  # as from the simulator, which sends the header too
                return False
            # The first release did not send the header.
            return SOURCE_HEADER in reply.headers or await reply.content.read(8) == b"ok\n"
    except aiohttp.ClientConnectorError:
        return None
    except (aiohttp.ClientError, TimeoutError):
        return False
