import asyncio
import json
import os
import shlex
import subprocess

import pytest
from typer.testing import CliRunner

from tailwatch.cli.app import app
from tailwatch_engine import InputError
from tests.support.doctor import Venue
from tests.support.live import TAILWATCH, process, tailwatch

SETTINGS = """
listen = "127.0.0.1:0"
bybit = {{ rest_url = "{rest_url}", ws_url = "{ws_url}" }}
risk.horizons = ["5m"]
portfolios.main.positions = [{{ symbol = "BTCUSDT", size = 1 }}, {{ symbol = "BTCUSTD", size = 1 }}]
"""


async def test_a_recorded_failure_is_seen_again_by_the_commands_that_the_replay_prints(tmp_path):
    async with Venue(tmp_path).serving() as venue:
        (tmp_path / "t.toml").write_text(SETTINGS.format(**venue.exchange.urls))
        flags = "--config", "t.toml", "--json", "--record", "r.json.gz"
        first = await asyncio.to_thread(tailwatch, "doctor", *flags, cwd=tmp_path)
    document = json.loads(first.stdout)
    assert (first.returncode, document["ok"], document["source"]) == (1, False, "bybit")
    assert "It holds your positions" in first.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.json.gz", "t.toml"]

    replay = "simulate", "--replay", tmp_path / "r.json.gz"
    with process(*TAILWATCH, *replay, stdout=subprocess.PIPE, text=True) as child:
        *exports, command = [shlex.split(child.stdout.readline()) for _ in range(5)]
        env = os.environ | dict(line[1].split("=") for line in exports) | {"COLUMNS": "60"}
        again = tailwatch(*command[1:], env=env)
        child.terminate()
        child.wait(60)
    shown = " ".join(again.stdout.split())
    assert (again.returncode, "SIMULATED" in shown) == (1, True)
    for check in document["checks"]:
        assert check["section"] == "This machine" or f"{check['name']}: {check['detail']}" in shown
    assert max(len(line) for line in again.stdout.splitlines() if "/" not in line) <= 60


def test_a_recording_never_replaces_another_kind_of_file(tmp_path):
    urls = {"rest_url": "http://127.0.0.1:1", "ws_url": "ws://127.0.0.1:1"}
    (path := tmp_path / "t.toml").write_text(SETTINGS.format(**urls))
    flags = ["doctor", "--config", str(path), "--record", str(path)]
    with pytest.raises(InputError, match="is not a recording"):
        CliRunner().invoke(app, flags, catch_exceptions=False)
