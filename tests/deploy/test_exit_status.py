"""Status 2 stops systemd's restarts, so it must mean a mistake, and nothing that may pass."""

import os
import subprocess
import sys

import pytest

from tests.support.live import free_port

# Runs the command line after `setup`, which may plant a fault.
PROGRAM = """
import errno, socket
from tailwatch.cli import main
from tailwatch.service.monitor_driver import MonitorDriver
from tailwatch_engine import InputError

def failing(error):
    def fail(*_, **__):
        raise error
    return fail

{setup}
main()
"""


def run(folder, settings, setup=""):
    nowhere = f"127.0.0.1:{free_port()}"
    environment = os.environ | {
        "TAILWATCH_BYBIT__REST_URL": f"http://{nowhere}",
        "TAILWATCH_BYBIT__WS_URL": f"ws://{nowhere}",
        "TAILWATCH_LISTEN": "127.0.0.1:0",
        "TAILWATCH_STATE_DIR": str(folder / "state"),
    }
    (path := folder / "t.toml").write_text(settings)
    command = [sys.executable, "-c", PROGRAM.format(setup=setup), "run", "--config", path]
    return subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=120, check=False
    )


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ("[risk", "is not valid TOML"),
        ('secrets_file = "gone.toml"', "gone.toml: cannot be read"),
        ('alertmanager.urls = ["http://[::1]x:1"]', "alertmanager.urls[0]"),
    ],
)
def test_a_mistake_in_the_settings_is_status_2(tmp_path, settings, said):
    result = run(tmp_path, settings)
    assert (result.returncode, said in result.stderr) == (2, True), result.stderr


@pytest.mark.parametrize(
    "setup",
    [
        "socket.create_server = failing(OSError(errno.EADDRNOTAVAIL, 'planted'))",
        "socket.getaddrinfo = failing(socket.gaierror(socket.EAI_AGAIN, 'planted'))",
        "MonitorDriver.step = failing(InputError('planted'))",
    ],
    ids=["an interface not yet up", "no resolver yet", "bad input while running"],
)
def test_a_fault_that_may_pass_is_status_1(tmp_path, setup):
    result = run(tmp_path, "", setup)
    assert (result.returncode, "planted" in result.stderr) == (1, True), result.stderr
