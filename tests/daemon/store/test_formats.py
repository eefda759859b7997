"""What a release stored opens, whole, in every later one.

Each `released/format-N-MODEL.sqlite.gz` was written by the released daemon of that format, and is
never made again. For a new format, run `python -m tests.daemon.store.test_formats`.
"""

import asyncio
import gzip
import json
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from tailwatch.core.symbols import is_surface
from tailwatch.simulator.synthetic import CRASH_AFTER, START
from tailwatch.store.bars import read_bars, read_spans
from tailwatch.store.checkpoints import Checkpoints
from tailwatch.store.format import FILE_NAME, MIGRATIONS, open_to_write, reading
from tailwatch_engine import Monitor
from tailwatch_engine.core.times import format_time, parse_time
from tests.support.accounts import KEYS
from tests.support.hedging import LIMIT, SECRET, Inbox
from tests.support.hurried import stop
from tests.support.live import POSITIONS, until
from tests.support.markets import config
from tests.support.options import key_of
from tests.support.site import site

STORED_UNTIL = START + CRASH_AFTER + 1_200
MODELS = ("default", "classic", "vine")
FILES = [
    (f"format-{version}-{model}", model)
    for version in range(1, len(MIGRATIONS) + 1)
    for model in MODELS
] + [("format-1-early", "default")]
# A whole daemon is slow to start, so after the first format it is tried with one model.
DAEMON_FILES = [(n, model) for n, model in FILES if n.startswith("format-1") or model == "default"]


def settings(model, hold):
    return {
        "risk": {"horizons": ["5m"], "draws": 2048, "model": model},
        "portfolios": {"main": {"positions": POSITIONS, "limits": [LIMIT]}},
        "hedging": {"instruments": ["BTCUSDT"], "hold": hold},
    }


def fixture(name):
    return Path(__file__).parent / "released" / f"{name}.sqlite.gz"


@pytest.mark.parametrize(("name", "model"), FILES)
def test_a_stored_monitor_gives_figures_with_no_new_fit(name, model, tmp_path):
    (tmp_path / FILE_NAME).write_bytes(gzip.decompress(fixture(name).read_bytes()))
    with reading(tmp_path) as database:  # as `export` does, with no migration
        prices = [series for series in read_spans(database) if not is_surface(series[0])]
    assert len(prices) == 3
    monitor = Monitor(config(model=model, pairs=None))
    with closing(open_to_write(tmp_path / FILE_NAME)) as database:
        for series in prices:
            monitor.add_bars(series[0], read_bars(database, series))
        checkpoint = Checkpoints(writer=None).read(database)
    monitor.restore(checkpoint)
    (horizon,) = monitor.snapshot().horizons
    assert horizon.fit.cutoff == checkpoint.horizons[300].serving.cutoff
    assert 0.005 < horizon.portfolios[0].measures[-1].var < 0.1  # it is just after the crash
    assert len(horizon.pairs) == 3
    # Format 1 had no such field.
    assert bool(checkpoint.horizons[300].evaluation.last.nu) != name.startswith("format-1")
    assert {result.portfolio for result in horizon.results} == {"main", "pushed"} | (
        {"put"} if name >= "format-3" else set()
    )


@pytest.mark.parametrize(("name", "model"), DAEMON_FILES)
async def test_the_daemon_goes_on_from_a_file_of_each_format(name, model, tmp_path):
    async with site(tmp_path, STORED_UNTIL + 600, days=0.5) as place:
        place.file.parent.mkdir()
        place.file.write_bytes(gzip.decompress(fixture(name).read_bytes()))
        await place.start(**settings(model, hold="1h"))
        scrape, risk = await place.scrape(), await place.json("/api/v1/risk")
        assert scrape.value("storage_set_aside_total") == 0
        assert scrape.value("feed_bars_total", symbol="BTCUSDT") <= 10
        surges = scrape.value("alarms_total", kind="risk_surge", subject="main")
        assert surges == (2 if model == "classic" else 1)  # as stored, and none raised again
        assert scrape.value("free_margin_usd", portfolio="pushed") < 45_000
        assert risk["books"]["main"]["proposal"]["data"]["orders"]
        past = await place.json(f"/api/v1/past?time={format_time(START + CRASH_AFTER + 400)}")
        assert past["forecasts"][0]["risk"][0]["breached"]
        assert past["shown"]
        assert past["alarms"]
        assert bool(past["books"]) == (name >= "format-6")
        assert (await place.json("/api/v1/events?kind=alarm_raised"))["events"]

        async def has_stepped_every_detector():
            points = (await place.json("/api/v1/history"))["horizons"]["5m"]
            return parse_time(points[-1]["time"]) > STORED_UNTIL + 3_600

        place.exchange.speed = 2_000
        await until(has_stepped_every_detector)


async def test_a_held_hedge_and_an_open_proposal_of_format_4_carry_on(tmp_path):
    """The daemon that wrote it gave proposals ten years to expire in."""
    limits, inbox = [LIMIT | {"max_usd": 1_000}], Inbox()
    async with site(tmp_path, START + 120, days=0.5) as place, inbox.serving() as url:
        place.file.parent.mkdir()
        place.file.write_bytes(gzip.decompress(fixture("format-4-hedges").read_bytes()))
        with reading(place.file) as database:
            query = "SELECT name, json FROM shelves WHERE shelf = 'hedges'"
            stored = {name: json.loads(text) for name, text in database.execute(query)}
        (fill,) = stored["held"]["fills"]
        account = place.exchange.account
        account.fill("linear", "ETHUSDT", 90)
        account.fill("linear", "BTCUSDT", fill["size"])
        account.fill("linear", "BTCUSDT", -0.5)  # the desk's own, during the upgrade
        hedging = {"instruments": ["BTCUSDT"], "webhook_url": url, "webhook_secret": SECRET}
        await place.start(
            accounts={"a": KEYS | {"max_lag": "1s"}},
            portfolios={
                "held": {"account": "a", "limits": limits},
                "open": {"positions": POSITIONS, "limits": [LIMIT]},
            },
            hedging=hedging | {"hold": "1s", "release": True},
        )
        await place.when("positions_unsure", lambda unsure: not unsure, portfolio="held")
        await place.when("hedge_proposal_quantity", portfolio="open")
        scrape = await place.when("hedge_in_doubt", lambda doubt: not doubt, portfolio="held")
        shown = (await place.json("/api/v1/hedges"))["portfolios"]
    assert (inbox.posts, scrape.value("storage_set_aside_total")) == ([], 0)
    assert shown["held"]["hedge"]["held"] == {"BTCUSDT": fill["size"]}
    assert shown["held"]["hedge"]["result_usd"] == pytest.approx(
        shown["held"]["proposals"][-1]["result_usd"]
    )
    for name, ledger in stored.items():
        for was, now in zip(ledger["records"], reversed(shown[name]["proposals"]), strict=True):
            assert now | {"gain_usd": 0, "result_usd": None} == was


async def write_the_present_format(folder, model):
    async with site(folder, START, days=0.5) as place:
        await place.start(**settings(model, hold="1s"))
        book = {"positions": POSITIONS[:1], "equity_usd": 50_000, "maintenance_margin_usd": 0}
        await place.push("pushed", **book)
        await place.push("put", positions=[{"symbol": key_of(30, 85_000), "size": -1}])
        await place.play_until(STORED_UNTIL, speed=150)
        await place.when("hedge_proposal_quantity")
        await stop(place.daemon)
    with fixture(f"format-{len(MIGRATIONS)}-{model}").open("xb") as file:
        file.write(gzip.compress(place.file.read_bytes()))


if __name__ == "__main__":
    for each in MODELS:
        with tempfile.TemporaryDirectory() as scratch:
            asyncio.run(write_the_present_format(Path(scratch), each))
