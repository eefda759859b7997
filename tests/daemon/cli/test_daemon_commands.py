import asyncio
import json
import os
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp
import psutil
import pytest

from tailwatch.files.prices import read_prices
from tailwatch.simulator.synthetic import START
from tailwatch_engine.core.times import format_time
from tests.support.exchange import Exchange
from tests.support.live import (
    TAILWATCH,
    Client,
    free_port,
    is_alive,
    process,
    running,
    tailwatch,
    until,
)
from tests.support.markets import minutes, write_folder

PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
WITH_A_DYING_FEED = """
import asyncio, threading
from tailwatch.cli import main
from tailwatch.market.feed import Feed

async def dying(_):
    asyncio.get_running_loop().run_in_executor(None, threading.Event().wait)
    await asyncio.sleep(0.5)
    raise ZeroDivisionError

Feed.run = dying
main()
"""


def environment(exchange, address):
    urls = {f"TAILWATCH_BYBIT__{key.upper()}": url for key, url in exchange.urls.items()}
    return os.environ | urls | {"TAILWATCH_LISTEN": address}


async def stop(child):
    child.terminate()
    output = await asyncio.to_thread(child.communicate, timeout=60)
    assert child.returncode == 0, output
    return output


@pytest.mark.parametrize("when", ["ready", "fitting"])
async def test_run_needs_no_file_logs_json_and_ends_cleanly_on_sigterm(when, tmp_path):
    client = Client(f"127.0.0.1:{free_port()}")
    async with Exchange(minutes(), START).serving() as exchange, running(exchange.play()):
        options = PIPES | {"env": environment(exchange, client.address), "cwd": tmp_path}
        with process(*TAILWATCH, "run", "--log-format", "json", **options) as child:
            daemon = psutil.Process(child.pid)
            await until(lambda: any(each.nice() > daemon.nice() for each in daemon.children()))
            workers = daemon.children()
            if when == "ready":
                await client.when("var_usd", portfolio="example", horizon="5m", confidence="0.99")
            _, log = await stop(child)
    await until(lambda: not any(map(is_alive, workers)), 10)
    assert [json.loads(line)["message"] for line in log.splitlines()][-1] == "stopped"


async def test_a_task_that_dies_ends_the_daemon_even_with_a_thread_stuck(tmp_path):
    async with Exchange(minutes(), START).serving() as exchange, running(exchange.play()):
        options = PIPES | {"env": environment(exchange, "127.0.0.1:0"), "cwd": tmp_path}
        with process(sys.executable, "-c", WITH_A_DYING_FEED, "run", **options) as child:
            _, log = await asyncio.to_thread(child.communicate, timeout=120)
    assert child.returncode == 1, log
    assert "a task has died" in log
    assert "ZeroDivisionError" in log


async def test_the_simulated_exchange_alone_stands_in_for_bybit(tmp_path):
    client, prices = Client(f"127.0.0.1:{free_port()}"), write_folder(tmp_path / "in", minutes())
    played = "--data", prices, "--start", format_time(START)
    with process(*TAILWATCH, "simulate", *played, **PIPES) as exchange:
        lines = [await asyncio.to_thread(exchange.stdout.readline) for _ in range(3)]
        exported = dict(shlex.split(line)[1].split("=") for line in lines)
        assert {
            urlsplit(exported[f"TAILWATCH_BYBIT__{k}_URL"]).hostname for k in ("REST", "WS")
        } == {"127.0.0.1"}
        options = {"env": os.environ | exported | {"TAILWATCH_LISTEN": client.address}}
        options |= {"cwd": tmp_path}
        with process(*TAILWATCH, "run", **options, **PIPES) as daemon:
            scrape = await client.when("var_usd", horizon="5m", confidence="0.99")
            async with aiohttp.request("GET", f"http://{client.address}/api/v1/alarms") as reply:
                assert reply.headers["Tailwatch-Source"] == "replay"
            (config := prices / "t.toml").write_text('risk.horizons = ["5m"]')
            beside = await asyncio.to_thread(tailwatch, "doctor", "--config", config, **options)
            assert (await client.scrape()).value("storage_failing") == 0
            assert (Path(exported["TAILWATCH_STATE_DIR"]) / "tailwatch.sqlite-wal").exists()
            _, log = await stop(daemon)
        assert (beside.returncode, "daemon is already serving" in beside.stdout) == (0, True)
        assert all("SIMULATED: this is a replay" in text for text in (log, beside.stdout))
        assert scrape.value("info", source="replay") == 1
        fetched = await asyncio.to_thread(tailwatch, "fetch", "out", "--bar", "1m", **options)
        await stop(exchange)
    assert scrape.value("market_time_seconds") == pytest.approx(START, abs=600)
    assert fetched.returncode == 0, fetched.stderr
    saved, played_bars = read_prices(tmp_path / "out")["BTCUSDT"], minutes()["BTCUSDT"]
    assert saved.between(0, START).close == pytest.approx(played_bars.between(0, START).close)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out"]  # and no state


async def test_a_port_in_use_is_a_clear_error(tmp_path):
    async with Exchange(minutes(), START).serving() as exchange:
        with socket.create_server(("127.0.0.1", 0)) as taken:
            env = environment(exchange, f"127.0.0.1:{taken.getsockname()[1]}")
            result = await asyncio.to_thread(tailwatch, "run", env=env, cwd=tmp_path)
    assert (result.returncode, "listen: cannot serve on" in result.stderr) == (2, True)


def test_check_names_the_mistake(tmp_path):
    (path := tmp_path / "t.toml").write_text('[risk]\nhorizons = ["1h"]\n')
    assert tailwatch("check", "--config", path).returncode == 0
    path.write_text('[risk]\nhorizns = ["1h"]\n')
    result = tailwatch("check", "--config", path)
    assert (result.returncode, result.stderr) == (
        2,
        f"tailwatch: {path}: risk.horizns: is not a setting; did you mean horizons?\n",
    )


@pytest.mark.parametrize("source", ["synthetic", "replay"])
async def test_the_demo_plays_through_a_crash_and_every_figure_moves(source, tmp_path):
    client = Client(f"127.0.0.1:{free_port()}")
    data = [
        "--data",
        write_folder(tmp_path / "prices", minutes()),
        "--start",
        format_time(START),
    ] * (source == "replay")
    # The demo must keep to its own exchange, whatever the environment says.
    env = os.environ | {"TAILWATCH_BYBIT__REST_URL": f"http://127.0.0.1:{free_port()}"}
    with process(
        *TAILWATCH, "demo", "--listen", client.address, "--speed", 1_500, *data, env=env, **PIPES
    ) as child:
        await until(client.ready)
        before = await client.scrape()
        calm = before.value("price_usd", symbol="BTCUSDT")
        after = await client.when("price_usd", lambda price: price < 0.92 * calm, symbol="BTCUSDT")
        _, log = await stop(child)
    assert after.value("info", source=source) == 1
    assert f"http://{client.address}/" in log
    for name in (
        "var_usd",
        "cvar_usd",
        "stress_loss_usd",
        "copula_rho",
        "copula_nu",
        "copula_delta",
    ):
        assert before.all(name)[0].value != after.all(name)[0].value, name


async def test_sighup_reloads_good_settings_and_refuses_bad_ones(tmp_path):
    client, path = Client(f"127.0.0.1:{free_port()}"), tmp_path / "t.toml"
    book = '[portfolios.{0}]\npositions = [{{ symbol = "{0}USDT", size = 1 }}]\n'
    path.write_text('risk.horizons = ["5m"]\n' + book.format("BTC"))
    async with Exchange(minutes(), START).serving() as exchange, running(exchange.play()):
        with process(
            *TAILWATCH,
            "run",
            "--config",
            path,
            env=environment(exchange, client.address),
            cwd=tmp_path,
            **PIPES,
        ) as child:
            await until(client.ready)
            for half_written in ("", "[portfolios.BTC]\npositions = [{ sym"):
                path.write_text(half_written)
                child.send_signal(signal.SIGHUP)
                assert (await client.when("settings_fault")).all("var_usd", portfolio="BTC")
                await asyncio.sleep(0.5)
            path.write_text('risk.horizons = ["5m", "25m"]\n' + book.format("ETH"))
            child.send_signal(signal.SIGHUP)
            await client.when("var_usd", portfolio="ETH", horizon="5m", confidence="0.99")
            scrape = await client.when("var_usd", portfolio="ETH", horizon="25m", confidence="0.99")
            _, log = await stop(child)
    assert ('portfolio="BTC"' in scrape.text, scrape.value("settings_fault")) == (False, 0)
    assert "is empty" in log
    assert "is not valid TOML" in log
