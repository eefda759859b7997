from dataclasses import replace

import pytest

from tailwatch.doctor.exchange import check_hosts
from tailwatch.doctor.findings import Section
from tailwatch.settings.sections import BybitSettings
from tests.support.doctor import (
    ACCOUNT,
    IMPATIENT,
    Venue,
    hanging,
    holding,
    refusing,
    with_status,
)
from tests.support.live import free_port


async def test_a_blocked_region_is_named_and_what_needs_rest_says_it_was_not_checked(venue):
    venue.answers["/v5/market/time"] = with_status(403)
    found = await venue.examine(**ACCOUNT)
    assert "mainland China" in found["region"]
    assert {name for name, status in found.amiss.items() if status == "failed"} == {
        "REST",
        "region",
    }
    assert found.amiss["clock"] == found.amiss["BTCUSDT"] == found.amiss["key"] == "skipped"
    assert found["linear stream"].startswith("ok")
    assert found["private stream"].startswith("ok")
    assert not venue.exchange.rest.requests  # more would only lengthen a ban


async def test_a_region_can_be_refused_in_a_reply(venue):
    for path in ("time", "instruments-info"):
        venue.answers[f"/v5/market/{path}"] = refusing(10009, "Service Restricted")
    assert (await venue.examine())["region"].startswith("failed")


async def test_one_broken_endpoint_hides_nothing_else(venue):
    venue.answers["/v5/market/time"] = with_status(500)
    assert (await venue.examine()).amiss == {"REST": "failed"}


@pytest.mark.parametrize(
    ("url", "said"),
    [
        ("http://user:hunter22@127.0.0.1:{closed}", "the connection was refused"),
        ("https://{open}", "TLS failed"),
        ("http://{open}/v5", "no path such as /v5"),
    ],
)
async def test_a_wrong_url_explains_itself(venue, url, said):
    url = url.format(closed=free_port(), open=venue.exchange.address)
    found = await venue.examine(bybit={"rest_url": url})
    assert said in found["REST"]
    assert "hunter22" not in str(found.diagnosis)


async def test_hosts_that_hang_end_at_the_deadline(venue):
    venue.answers["/v5/market/kline"] = venue.answers["/v5/public/spot"] = hanging
    found = await venue.examine(replace(IMPATIENT, in_all=4), **holding("BTCUSDT", "spot:ETHUSDT"))
    assert "no answer in time" in found["spot stream"]
    assert "skipped: not checked, because the time ran out" in found["Symbols/BTCUSDT"]
    assert found["Portfolio main/BTCUSDT"].startswith("skipped")
    assert found["linear stream"].startswith("ok")
    assert not found.diagnosis.is_well


async def test_a_wrong_clock_fails_only_where_something_is_posted(tmp_path):
    async with Venue(tmp_path, skew=300).serving() as venue:
        alone = await venue.examine(**ACCOUNT)
        peers = {"urls": [f"http://127.0.0.1:{free_port()}"]}
        posting = await venue.examine(alertmanager=peers)
    assert alone.amiss == {"clock": "warning"}
    assert " s behind Bybit's" in alone["clock"]
    assert posting.amiss["clock"] == "failed"


async def test_one_throttled_request_is_no_failure(venue):
    venue.faults.rest_statuses.append(429)
    assert "REST" not in (await venue.examine()).amiss


@pytest.mark.parametrize(
    ("urls", "said"),
    [
        ({"rest_url": "https://api-testnet.bybit.com"}, ["different networks"]),
        ({"ws_url": "wss://stream-demo.bybit.com"}, ["no public streams"]),
        ({"rest_url": "https://api-demo.bybit.com"}, []),
    ],
)
def test_hosts_of_two_networks_are_known_by_their_names(urls, said):
    check_hosts(BybitSettings(**urls), section := Section(""))
    assert all(words in f.detail for words, f in zip(said, section.findings, strict=True))
