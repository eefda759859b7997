"""What a release stored opens, whole, in every later one.

`format-N.sqlite.gz` was written by the daemon of that format, and is never made again. For a new
format, run `python -m tests.daemon.store.test_formats`.
"""

import asyncio
import gzip
import tempfile
from pathlib import Path

import pytest

from tailwatch.simulator.synthetic import CRASH_AFTER, START
from tailwatch.store.format import MIGRATIONS
from tailwatch_engine.times import format_time, parse_time
from tests.support.hedging import LIMIT
from tests.support.hurried import stop
from tests.support.live import POSITIONS, until
from tests.support.site import site

STORED_UNTIL = START + CRASH_AFTER + 1_200
SETTINGS = {
    "risk": {"horizons": ["5m"], "draws": 2048},
    "portfolios": {"main": {"positions": POSITIONS, "limits": [LIMIT]}},
    "hedging": {"instruments": ["BTCUSDT"], "hold": "1s"},
}


def fixture(version):
    return Path(__file__).with_name(f"format-{version}.sqlite.gz")


@pytest.mark.parametrize("version", range(1, len(MIGRATIONS) + 1))
async def test_the_daemon_goes_on_from_a_file_of_each_format(version, tmp_path):
    async with site(tmp_path, STORED_UNTIL + 600, days=0.5) as place:
        place.file.parent.mkdir()
        place.file.write_bytes(gzip.decompress(fixture(version).read_bytes()))
        await place.start(**SETTINGS | {"hedging": SETTINGS["hedging"] | {"hold": "1h"}})
        scrape, risk = await place.scrape(), await place.json("/api/v1/risk")
        assert scrape.value("storage_set_aside_total") == 0
        assert scrape.value("feed_bars_total", symbol="BTCUSDT") <= 10
        assert scrape.value("alarms_total", kind="risk_surge", subject="main") == 1
        assert scrape.value("free_margin_usd", portfolio="pushed") < 45_000
        assert risk["books"]["main"]["proposal"]["data"]["orders"]
        past = await place.json(f"/api/v1/past?time={format_time(START + CRASH_AFTER + 400)}")
        assert past["forecasts"][0]["risk"][0]["breached"]
        assert past["shown"]
        assert past["alarms"]

        async def has_stepped_every_detector():
            points = (await place.json("/api/v1/history"))["horizons"]["5m"]
            return parse_time(points[-1]["time"]) > STORED_UNTIL + 3_600

        place.exchange.speed = 2_000
        await until(has_stepped_every_detector)


async def write_the_present_format(folder):
    async with site(folder, START, days=0.5) as place:
        await place.start(**SETTINGS)
        book = {"positions": POSITIONS[:1], "equity_usd": 50_000, "maintenance_margin_usd": 0}
        await place.push("pushed", **book)
        await place.play_until(STORED_UNTIL, speed=300)
        await place.when("hedge_proposal_quantity")
        await stop(place.daemon)
    with fixture(len(MIGRATIONS)).open("xb") as file:
        file.write(gzip.compress(place.file.read_bytes()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(write_the_present_format(Path(scratch)))
