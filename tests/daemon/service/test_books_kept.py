"""A pushed book and its equity outlive slips in the settings, a full disk and a damaged state."""

import asyncio
import contextlib
import json
import resource
import shutil
import sqlite3
import time
from unittest import mock

import pytest

from tailwatch.books.equity import EquityMarker
from tailwatch.books.pushed import PushedBooks
from tailwatch.books.registry import BookRegistry
from tailwatch.books.splits import SplitEvidence, SplitWatch
from tailwatch.core.tasks import TaskSet
from tailwatch.files.settings import validate_settings
from tailwatch.service.journal import Journal
from tailwatch.settings import MOST_PORTFOLIOS
from tailwatch.settings.books import PushedBook
from tailwatch.store.format import FILE_NAME
from tailwatch_engine import InputError
from tests.support.live import running


def eth(size):
    return [{"symbol": "ETHUSDT", "size": size}]


WHOLE = {"main": {"positions": eth(1), "equity_usd": 500_000}}


class Books:
    """The daemon's registry and its store, with prices given by hand."""

    def __init__(self, folder, portfolios):
        self.folder = folder
        self.journal = Journal(self.settings(portfolios))
        self.journal.load({})
        journal = self.journal
        self.registry = BookRegistry(
            self.settings(portfolios),
            None,
            PushedBooks(journal.pushed),
            EquityMarker(journal.marks),
            SplitWatch(journal.sizes, journal.restatements),
            TaskSet(None),
            lambda: None,
            resumed=False,
        )

    def settings(self, portfolios):
        values = {"state_dir": self.folder, "api": {"write_token": "t"}, "portfolios": portfolios}
        return validate_settings(values, "test")

    def reload(self, portfolios):
        self.registry.configure(self.settings(portfolios))

    async def push(self, size, name="main", **more):
        assert await self.registry.push(name, PushedBook(positions=eth(size), **more))

    def at(self, price, name="main"):
        registry, market = self.registry, SplitEvidence(1, ["ETHUSDT"], [])
        return registry.marked(registry.held(), {"ETHUSDT": price}, market).get(name)

    def held(self, price):
        book = self.at(price)
        return book.sizes.get("ETHUSDT"), book.equity_at({"ETHUSDT": price}), book.unsure

    @property
    def alerts(self):
        health = self.journal.writer.health
        return bool(health.fault or health.set_aside)


@contextlib.asynccontextmanager
async def books(folder, portfolios=WHOLE):
    opened = Books(folder, portfolios)
    async with running(opened.journal.writer.run()):
        await asyncio.sleep(0)
        yield opened


def hours_later(hours):
    return mock.patch("time.time", return_value=time.time() + hours * 3_600)


CUT_SHORT = {
    "no portfolio": [{}],
    "an empty table": [{"main": {}}],
    "no equity": [{"main": {"positions": eth(1)}}],
    "no positions": [{"main": {"equity_usd": 500_000}}],
    "inside a number": [{"main": WHOLE["main"] | {"equity_usd": usd}} for usd in (50, 5_000)],
}


@pytest.mark.parametrize("stated", [{}, {"equity_usd": 500_000}], ids=["settings", "push"])
@pytest.mark.parametrize("slips", CUT_SHORT.values(), ids=CUT_SHORT)
async def test_settings_that_are_cut_short_and_then_whole_lose_nothing(tmp_path, slips, stated):
    async with books(tmp_path) as desk:
        await desk.push(400, **stated)
        desk.at(3_000)
        for slip in slips:
            desk.reload(slip)
            desk.at(2_900)
        desk.reload(WHOLE)
        assert desk.held(2_800) == (400, 500_000 - 400 * 200, "")
    async with books(tmp_path, slips[0]) as desk:
        desk.at(2_750)
    async with books(tmp_path) as desk:
        assert desk.held(2_700) == (400, 500_000 - 400 * 300, "")


async def test_an_edit_overrules_a_push_which_is_doubted_if_it_returns_much_later(tmp_path):
    async with books(tmp_path) as desk:
        await desk.push(400)
        desk.at(3_000)
        desk.reload({"main": {"positions": eth(2), "equity_usd": 7_000}})
        assert desk.held(2_000) == (2, 7_000, "")
        with hours_later(2):
            desk.reload(WHOLE)
            size, equity, unsure = desk.held(1_000)
        assert (size, equity, "now undone" in unsure) == (400, 500_000, True)
        await desk.registry.remove("main")
        assert desk.held(900) == (1, 500_000, "")


async def test_equity_is_carried_over_a_push_that_leaves_it_out(tmp_path):
    async with books(tmp_path, {}) as desk:
        await desk.push(10, equity_usd=50_000, maintenance_margin_usd=700)
        desk.at(3_000)
        await desk.push(10)
        assert (desk.held(2_900), desk.at(2_900).maintenance_margin) == ((10, 49_000, ""), 700)
        await desk.push(20)
        assert (desk.held(2_900), desk.at(2_900).maintenance_margin) == ((20, 49_000, ""), None)
    async with books(tmp_path, {}) as desk:
        assert desk.held(2_800) == (20, 47_000, "")
        await desk.registry.remove("main")
        assert desk.at(2_800) is None
        await desk.push(20)
        assert desk.held(2_800) == (20, None, "")


async def test_equity_that_is_taken_out_of_the_settings_is_not_carried(tmp_path):
    async with books(tmp_path) as desk:
        await desk.push(400)
        desk.at(3_000)
        desk.reload({"main": {"positions": eth(1)}})
        assert desk.held(3_000) == (400, None, "")


async def test_at_the_limit_only_a_new_name_is_refused(tmp_path):
    async with books(tmp_path) as desk:
        await desk.push(1, "pushed")
        desk.reload({f"p{n}": {} for n in range(MOST_PORTFOLIOS)})
        await desk.push(2, "pushed")
        await desk.push(3, "p0")
        assert [desk.at(1, name).sizes["ETHUSDT"] for name in ("pushed", "p0")] == [2, 3]
        with pytest.raises(InputError, match="already 200"):
            await desk.push(4, "new")


@pytest.fixture
async def killed(tmp_path):
    """The state as a kill leaves it, after pushes of 300 and then 400 ETH, at a price of 3,000."""
    async with books(tmp_path / "live") as desk:
        for size in (300, 400):
            await desk.push(size)
            desk.at(3_000)
        assert await desk.journal.pushed.flushed()
        return shutil.copytree(desk.folder, tmp_path / "killed", ignore=lambda *_: ["lock"])


def change_bytes(file, old, new):
    assert old in file.read_bytes()
    file.write_bytes(file.read_bytes().replace(old, new))


def checkpoint(folder):
    with contextlib.closing(sqlite3.connect(folder / FILE_NAME)) as database:
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    return folder / FILE_NAME


DAMAGES = {
    "cut to nothing": lambda f: checkpoint(f).write_bytes(b""),
    "cut to a byte": lambda f: checkpoint(f).write_bytes(b"S"),
    "a size": lambda f: change_bytes(checkpoint(f), b'"size":400', b'"size":900'),
    "its equity": lambda f: change_bytes(checkpoint(f), b'"equity":5', b'"equity":9'),
    "its name": lambda f: change_bytes(checkpoint(f), b"pushedmain", b"pushedmaim"),
    "the log": lambda f: change_bytes(f / f"{FILE_NAME}-wal", b'"size":400', b'"size":900'),
    "no log": lambda f: (f / f"{FILE_NAME}-wal").unlink(),
    "the spare": lambda f: (f / "pushed.spare").write_bytes((f / "pushed.spare").read_bytes()[:-9]),
}


@pytest.mark.parametrize("damage", DAMAGES.values(), ids=DAMAGES)
async def test_after_damage_it_has_the_book_that_was_acknowledged(killed, damage):
    damage(killed)
    for _ in range(2):
        async with books(killed) as desk:
            assert desk.held(2_900) == (400, 460_000, "")


@pytest.mark.parametrize("damage", ["cut to nothing", "a size", "its name"])
async def test_with_no_spare_either_there_is_an_alert_and_doubt_until_a_push(killed, damage):
    (killed / "pushed.spare").write_bytes(b"")
    DAMAGES[damage](killed)
    async with books(killed) as desk:
        assert desk.alerts
        assert "may be lost" in desk.at(3_000).unsure
    async with books(killed) as desk:
        assert "may be lost" in desk.at(3_000).unsure
        await desk.push(400)
        assert not desk.at(3_000).unsure


@pytest.mark.parametrize("has_spare", [True, False])
async def test_a_start_on_a_full_disk_has_the_pushed_book_or_doubts_its_own(killed, has_spare):
    checkpoint(killed)
    if not has_spare:
        for spare in killed.glob("*.spare"):
            spare.unlink()
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, usual[1]))
    try:
        with mock.patch("logging.Logger.isEnabledFor", return_value=False):
            desk = Books(killed, WHOLE)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert desk.alerts
    async with running(desk.journal.writer.run()):
        await asyncio.sleep(0)
        size, _, unsure = desk.held(3_000)
        assert (size, bool(unsure)) == ((400, False) if has_spare else (1, True))
    async with books(killed) as desk:
        assert desk.held(2_900) == (400, 460_000, "")


async def test_what_an_earlier_release_pushed_is_newer_than_the_spare(killed):
    with contextlib.closing(sqlite3.connect(killed / FILE_NAME)) as database, database:
        (text,) = database.execute("SELECT json FROM shelves WHERE shelf = 'pushed'").fetchone()
        record = {key: json.loads(text)[key] for key in ("body", "came", "replaces")}
        record["body"]["positions"] = eth(7)
        database.execute("UPDATE shelves SET json = ? WHERE shelf = 'pushed'", [json.dumps(record)])
    async with books(killed) as desk:
        assert (desk.at(3_000).sizes, desk.alerts) == ({"ETHUSDT": 7}, False)
