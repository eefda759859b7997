"""The daemon's peak memory and mean CPU with three assets, against the simulated exchange.

    python -m benchmarks.footprint [--data DATA] [--model default] [--speed 1] [--seconds 60]

Memory is the peak PSS of the daemon and its workers together, from launch, with the kernels
compiled from nothing. CPU is theirs too, from when it is ready. The exchange runs in this process,
and is not counted.
"""

import argparse
import asyncio
import contextlib
import os
import sys
import tempfile
import time
from pathlib import Path

import psutil

from tailwatch.cli.demo_stage import Stage
from tailwatch.cli.inputs import Source
from tailwatch.simulator.exchange import Exchange
from tests.support.live import Client, free_port


def pss(daemon):
    """Ours alone: pages shared with this process are counted as if it were not here."""
    private, mapped = 0, {}
    for process in (daemon, *daemon.children(recursive=True)):
        with contextlib.suppress(psutil.NoSuchProcess, FileNotFoundError, ProcessLookupError):
            rollup = Path(f"/proc/{process.pid}/smaps_rollup").read_text().splitlines()[1:]
            sizes = {line.split(":")[0]: int(line.split()[1]) * 1024 for line in rollup}
            private += sizes["Pss_Anon"]
            mapped[process.pid] = sizes["Rss"] - sizes["Anonymous"]
    return private + max(mapped.values(), default=0)


async def measure(arguments, cache):
    stage = (
        Stage.of_files(Source(arguments.data, None, None), None)
        if arguments.data
        else Stage.synthetic(None)
    )
    client = Client(f"127.0.0.1:{free_port()}")
    async with Exchange(stage.market, stage.start).serving() as exchange:
        playing = asyncio.create_task(exchange.play())
        settings = {f"TAILWATCH_BYBIT__{key.upper()}": url for key, url in exchange.urls.items()}
        settings |= {
            "TAILWATCH_LISTEN": client.address,
            "TAILWATCH_RISK__MODEL": arguments.model,
        }
        settings |= {"TAILWATCH_LOG__LEVEL": "warning", "NUMBA_CACHE_DIR": cache}
        settings |= {"TAILWATCH_STATE_DIR": f"{cache}/state"}
        launched, peak = time.monotonic(), 0
        with psutil.Popen(
            [sys.executable, "-m", "tailwatch", "run"], env=os.environ | settings
        ) as daemon:
            try:
                while not await client.ready():
                    if time.monotonic() - launched > 120:
                        raise SystemExit("the daemon was not ready within two minutes")
                    peak = max(peak, pss(daemon))
                    await asyncio.sleep(0.05)
                ready = time.monotonic()
                cpu = sum(daemon.cpu_times()[:4])
                exchange.speed = arguments.speed
                while time.monotonic() - ready < arguments.seconds:
                    peak = max(peak, pss(daemon))
                    await asyncio.sleep(0.1)
                share = (sum(daemon.cpu_times()[:4]) - cpu) / (time.monotonic() - ready)
                print(f"ready in {ready - launched:.1f} s")
                print(f"memory: peak {peak / 1e6:.0f} MB, at the end {pss(daemon) / 1e6:.0f} MB")
                print(f"CPU: {share:.3f} of a core")
            finally:
                daemon.terminate()
                playing.cancel()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--model", default="default")
    parser.add_argument("--speed", type=float, default=1.0)
    parser.add_argument("--seconds", type=float, default=60.0)
    with tempfile.TemporaryDirectory() as empty_cache:
        asyncio.run(measure(parser.parse_args(), empty_cache))
