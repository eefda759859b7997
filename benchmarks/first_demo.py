"""How long the demo takes to serve its page, and then its first figures.

    python -m benchmarks.first_demo

It is timed with no kernel compiled, as after a bare `pip install`, and then with all of them, as
after `make install`.
"""

import asyncio
import os
import subprocess
import tempfile
import time

from tests.support.live import TAILWATCH, Client, free_port, process, until


async def seconds_to_start(cache):
    client, began = Client(f"127.0.0.1:{free_port()}"), time.monotonic()
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "stdout": subprocess.DEVNULL}
    options["stderr"] = subprocess.DEVNULL

    async def has(path, text):
        return text in (await client.get(path))[1]

    with process(*TAILWATCH, "demo", "--listen", client.address, **options) as demo:
        await until(lambda: has("/", "Tailwatch"))
        page = time.monotonic() - began
        await until(lambda: has("/metrics", "\ntailwatch_var_usd"))
        figures = time.monotonic() - began
        await until(client.ready)
        print(f"the page in {page:.1f} s, figures in {figures:.1f} s", end="")
        print(f", and every horizon in {time.monotonic() - began:.1f} s")
        demo.terminate()
        demo.wait()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for state in ("Nothing compiled", "Compiled"):
            print(f"{state}: ", end="", flush=True)
            asyncio.run(seconds_to_start(scratch))
