"""The tutorial's commands, as they are written, but for their ports."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from tests.support.live import free_port

ROOT = Path(__file__).parents[1]
PORTS = r"\b(9000|9001|9093|9753|9754)\b"


def test_it_ends_with_a_page_and_a_hedge_filled_and_lifted(tmp_path, program):
    program("curl"), program("prometheus-alertmanager")
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    ports = {port: str(free_port()) for port in set(re.findall(PORTS, "".join(blocks)))}
    script = re.sub(PORTS, lambda found: ports[found[0]], "".join(blocks))
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "TAILWATCH_LISTEN": f"127.0.0.1:{ports['9753']}",
        "TAILWATCH_BYBIT__REST_URL": f"http://127.0.0.1:{ports['9754']}",
        "TAILWATCH_BYBIT__WS_URL": f"ws://127.0.0.1:{ports['9754']}",
    }
    with (tmp_path / "output").open("w") as output:
        options = {"cwd": tmp_path, "env": environment, "stdout": output, "stderr": output}
        shell = subprocess.Popen(["bash", "-exc", script], start_new_session=True, **options)
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                shell.wait(280)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    assert shell.wait() == 0, (tmp_path / "output").read_text()[-3_000:]
    folder = tmp_path / "tutorial"
    sold, bought = re.findall(r"^filled: (\w+) (.*)", (folder / "receiver.log").read_text(), re.M)
    assert (sold[0], bought[0], sold[1]) == ("Sell", "Buy", bought[1])
    assert "not enough" not in (folder / "tailwatch.log").read_text()
    assert "FIRING TailwatchLimitBreached: [SIMULATED]" in (folder / "pager.log").read_text()
    assert "max_usd = 6000" in (folder / "tailwatch.toml").read_text()
