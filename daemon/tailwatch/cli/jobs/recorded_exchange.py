"""Serving a recording, with the settings that it was made with."""

import asyncio
import logging
import shlex
import tempfile
from pathlib import Path

from tailwatch.cli.output import write_text
from tailwatch.cli.simulated_market import print_exports
from tailwatch.core.toml import toml_pairs
from tailwatch.files.recording import Recording, replay_keys
from tailwatch.simulator.replay import RecordedExchange

log = logging.getLogger(__name__)


async def serve_recording(recording: Recording, port: int) -> None:
    with tempfile.TemporaryDirectory(prefix="tailwatch-replayed-") as folder:
        async with RecordedExchange(recording).serving(port) as exchange:
            config = write_replay_settings(recording, exchange.urls, Path(folder))
            log.info("REPLAY of a recording of %r", recording.recorded_at)
            print_exports(exchange.urls, folder)
            print(f"tailwatch doctor --config {shlex.quote(str(config))}", flush=True)
            await asyncio.Event().wait()


def write_replay_settings(recording: Recording, urls: dict[str, str], folder: Path) -> Path:
    recorded, config, secrets = recording.settings, folder / "recorded.toml", folder / "keys.toml"
    settings = recorded | {
        "listen": "127.0.0.1:0",
        "state_dir": str(folder),
        "secrets_file": secrets.name,
        "bybit": recorded.get("bybit", {}) | urls,
    }
    keys = {"accounts": {name: replay_keys(name) for name in recorded.get("accounts", ())}}
    for path, table in ((config, settings), (secrets, keys)):
        write_text(path, "\n".join(toml_pairs(table)) + "\n")
    return config
