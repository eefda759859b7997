"""Two shards of one settings file, the first a redundant pair, under one real Prometheus."""

import contextlib
from string import Template

import pytest

from tailwatch.simulator.synthetic import START
from tests.support.exchange import Exchange
from tests.support.hedging import LIMIT, SECRET, Inbox
from tests.support.live import POSITIONS, running, until
from tests.support.markets import minutes
from tests.support.monitoring import PANELS, prometheus, query
from tests.support.site import Site

BOOKS = {
    "first": {"positions": POSITIONS, "limits": [LIMIT]},
    "second": {"positions": POSITIONS[:1]},
    "pinned": {"positions": POSITIONS[:1], "shard": 2},
}


async def test_shards_agree_and_no_sum_or_alert_counts_a_replica_twice(tmp_path, program):
    inbox = Inbox()
    async with contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        exchange = await enter(Exchange(minutes(), START, speed=0.001).serving())
        await enter(running(exchange.play()))
        hedging = {"instruments": ["BTCUSDT"], "hold": "1s", "webhook_secret": SECRET}
        hedging |= {"webhook_url": await enter(inbox.serving()), "expires_after": "10m"}
        one, twin, two = places = [Site(exchange, tmp_path / name) for name in "abc"]
        for place, shard in zip(places, ("1/2", "1/2", "2/2"), strict=True):
            stack.push_async_callback(place.kill)
            await place.start(shard=shard, portfolios=BOOKS, hedging=hedging)
        server = await enter(prometheus(tmp_path, program, [place.address for place in places]))

        scrapes = [await place.scrape() for place in places]
        served = [{s.labels["portfolio"] for s in each.all("var_usd")} for each in scrapes]
        assert served == [{"first"}, {"first"}, {"second", "pinned"}]
        volatility = [[s.value for s in each.all("volatility_ratio")] for each in scrapes]
        assert volatility[2] == pytest.approx(volatility[0], rel=1e-3)
        assert await one.push("second", positions=[]) == (
            409,
            {"error": "second is served by shard 2/2"},
        )

        async def values(expression):
            return [float(row["value"][1]) for row in await query(server, expression)]

        gross = sum(s.value for each in scrapes[1:] for s in each.all("gross_exposure_usd"))
        await until(lambda: values("count(tailwatch_gross_exposure_usd) == 4"))
        await until(lambda: values(f"abs(tailwatch:gross_exposure_usd:sum / {gross} - 1) < 0.001"))
        breached = 'count(ALERTS{alertname="TailwatchLimitBreached",alertstate="firing"})'
        assert await until(lambda: values(breached)) == [1]
        for portfolio in BOOKS:
            for target in (target for panel in PANELS for target in panel["targets"]):
                if "$portfolio" in (template := target["expr"]):
                    expression = Template(template).substitute(portfolio=portfolio, horizon="5m")
                    rows = await query(server, expression)
                    assert not any("instance" in row["metric"] for row in rows), expression
                    assert rows or "tailwatch_var_usd" not in expression

        await until(lambda: len(inbox.posts) == 2)
        (id_, ours), (other_id, theirs) = inbox.posts
        assert id_ != other_id
        assert ours["data"]["key"] == theirs["data"]["key"]

        await twin.kill()
        await until(lambda: values("tailwatch:down"))
        assert await values("tailwatch:gross_exposure_usd:sum") == [pytest.approx(gross, rel=1e-3)]
        await two.kill()
        await until(lambda: values("absent(tailwatch:gross_exposure_usd:sum)"))
        assert await values(breached) == [1]
