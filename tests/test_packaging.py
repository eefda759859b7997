"""The wheel, installed away from the checkout."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.live import Client, free_port, process, until

ROOT = Path(__file__).parents[1]


@pytest.mark.timeout(800)  # it compiles every kernel, on a core that it shares with other tests
async def test_the_installed_package_runs_the_demo_from_elsewhere(tmp_path):
    target, client = tmp_path / "site", Client(f"127.0.0.1:{free_port()}")
    install = (
        "install",
        "--quiet",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        target,
        ROOT,
    )
    with process(sys.executable, "-m", "pip", *install) as pip:
        assert pip.wait(120) == 0
    assert {p.name for p in target.iterdir() if "." not in p.name} == {
        "bin",
        "tailwatch",
        "tailwatch_engine",
    }
    options = {
        "cwd": tmp_path,
        "env": os.environ | {"PYTHONPATH": str(target)},
        "stdout": subprocess.DEVNULL,
    }
    with process(
        target / "bin" / "tailwatch", "demo", "--speed=1", "--listen", client.address, **options
    ) as demo:
        await until(client.ready, 600)
        demo.terminate()
        assert demo.wait(60) == 0
    assert list(target.rglob("*.nbi")), "the kernels were cached elsewhere, so other code ran"
