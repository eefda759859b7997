import sqlite3
from contextlib import closing

import pytest
from aiohttp import web

from tailwatch.core.serving import serving
from tailwatch.store.bars import write_bars
from tailwatch.store.folder import StateFolder
from tailwatch.store.format import FILE_NAME, open_to_write
from tailwatch_engine import Bars
from tests.support.live import free_port
from tests.support.monitoring import alertmanager


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def stored(folder, statement="SELECT 1", host="127.0.0.1"):
    with closing(StateFolder(folder, host)) as state:
        state.database().execute(statement)


def ahead(folder):
    stored(folder, "INSERT INTO series VALUES ('BTCUSDT', 60, 60)")
    with closing(open_to_write(folder / FILE_NAME)) as database:
        write_bars("BTCUSDT", Bars.of(60, [4_102_444_800], [1.0]), database)


def foreign(folder):
    folder.mkdir()
    with closing(sqlite3.connect(folder / FILE_NAME)) as database:
        database.execute("CREATE TABLE other (x)")


@pytest.mark.parametrize(
    ("prepare", "said"),
    [
        (stored, "can be read and written"),
        (lambda folder: stored(folder, "PRAGMA user_version = 99"), "from a newer Tailwatch"),
        (lambda folder: stored(folder, host="api-testnet.bybit.com"), "will be set aside unless"),
        (ahead, "its bars reach 2100"),
        (foreign, "is damaged"),
    ],
)
async def test_stored_state_is_judged_and_left_as_it_was(venue, prepare, said):
    prepare(folder := venue.folder / "state")
    before = contents(folder)
    assert said in (await venue.examine())["state folder"]
    assert contents(folder) == before


async def test_a_file_in_the_folders_way_a_taken_port_and_a_bad_book_each_fail(venue):
    (venue.folder / "state").write_text("")
    books = {"main": {"file": str(venue.folder / "absent.csv")}}
    found = await venue.examine(listen=venue.exchange.address, portfolios=books)
    assert found.amiss == {"holdings and margin": "skipped"} | dict.fromkeys(
        ("state folder", "listen", "file of main"), "failed"
    )


async def test_receivers_are_tried_and_told_nothing(venue, program):
    requests = []

    async def login_form(request):
        requests.append((request.path, await request.text()))
        return web.Response(text="<form>", content_type="text/html")

    app = web.Application()
    app.router.add_route("*", "/{path:.*}", login_form)
    async with (
        alertmanager(venue.folder, program, "http://127.0.0.1:1/") as real,
        serving(app, "127.0.0.1", 0) as other,
    ):
        peers = [f"http://{each}" for each in (real.address, other, f"127.0.0.1:{free_port()}")]
        hedging = {"instruments": ["BTCUSDT"], "webhook_url": f"http://{other}/hedge"}
        found = await venue.examine(alertmanager={"urls": peers}, hedging=hedging)
        assert await real.json("/api/v2/alerts") == []
    good, page, closed = (found[f"Alertmanager at {peer}"] for peer in peers)
    assert good.startswith("ok")
    assert page.startswith("failed: a web page answered")
    assert closed.startswith("failed: the connection was refused")
    assert found[f"hedge receiver at http://{other}"].startswith("ok")
    assert requests == [("/api/v2/alerts", "[]")]
    assert not (venue.folder / "state").exists()
