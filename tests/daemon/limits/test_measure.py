"""A measure that is defined in one place is known to the whole daemon."""

import pytest

from tailwatch.core.wording import short_dollars
from tailwatch.limits.measure import LIMIT_BREACHED, MEASURES, Hedgeable, LimitMeasure
from tailwatch.settings.books import LimitSettings
from tailwatch_engine.risk.hedge_policy import Limit
from tailwatch_engine.risk.margin_bounds import MarginBound
from tests.daemon.alerting.test_alerts import Peer
from tests.support.hedging import LIMIT, Inbox
from tests.support.live import desk, until

TWO_BTC = [{"symbol": "BTCUSDT", "size": 2}]


@pytest.fixture(autouse=True)
def _new_measures():
    class NetLong(Hedgeable):
        name, takes = "net_long", ("horizon",)

        def read(self, report):
            risks = report.risks_of(self.portfolio, self.horizon)
            return next((risk.exposure.net for risk in risks if risk.exposure), None)

        def hedge_limit(self, bound, advisor):
            net = advisor.valuation(self.horizon).notionals.sum()
            return Limit(MarginBound(lambda trade: net + trade.sum(), bump=1, most=bound))

    class Size(LimitMeasure):
        name, takes = "size", ("horizon",)

        def read(self, report):
            risks = report.risks_of(self.portfolio, self.horizon)
            return next((risk.exposure.gross for risk in risks if risk.exposure), None)

    yield
    del MEASURES[NetLong.name], MEASURES[Size.name]


def limit_on(measure):
    return {"measure": measure, "horizon": "5m", "max_usd": 100_000}


async def test_a_new_measure_has_its_metric_its_api_entry_and_its_hedge():
    async with (inbox := Inbox()).desk([limit_on("net_long")], positions=TWO_BTC) as client:
        client.exchange.speed = 0.001
        await until(lambda: inbox.posts, 40)
        scrape, (entry,) = await client.scrape(), (await client.json("/api/v1/risk"))["limits"]
    price, (proposal,) = scrape.value("price_usd", symbol="BTCUSDT"), inbox.proposals
    use = pytest.approx(2 * price / 100_000, rel=0.01)
    assert scrape.value("limit_usd", measure="net_long") == 100_000
    assert (scrape.value("limit_use_ratio", measure="net_long"), entry["use"]) == (use, use)
    assert (entry["measure"], entry["description"]) == ("net_long", "Net long under $100K")
    (order,) = proposal["orders"]
    assert order["side"] == "Sell"
    assert (2 - float(order["qty"])) * price == pytest.approx(80_000, rel=0.01)
    assert proposal["limit"]["after"] == pytest.approx(80_000, rel=0.01)


@pytest.mark.parametrize(
    ("measure", "proposal"), [("net_long", "none"), ("size", "no hedge can mend this limit")]
)
async def test_a_new_measure_alerts(measure, proposal):
    portfolios = {"main": {"positions": TWO_BTC, "limits": [limit_on(measure)]}}
    async with (
        (peer := Peer()).serving() as url,
        desk(portfolios=portfolios, alertmanager={"urls": [url]}),
    ):
        alert = await until(lambda: peer.firing().get(LIMIT_BREACHED), 40)
    assert alert["labels"]["measure"] == measure
    assert f"main: 5m {measure} is at " in alert["annotations"]["summary"]
    assert alert["annotations"]["proposal"] == proposal


async def test_a_limit_that_no_hedge_can_mend_takes_no_part_in_a_hedge():
    async with (inbox := Inbox()).desk([limit_on("size"), LIMIT], positions=TWO_BTC) as client:
        await until(lambda: inbox.posts, 40)
        assert (await client.scrape()).value("limit_use_ratio", measure="size") > 1
    assert [limit["measure"] for limit in inbox.proposals[0]["limits"]] == ["cvar"]


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"horizon": None}, "a net_long limit takes horizon"),
        ({"max_usd": None, "min_usd": 1}, "give one of max_usd and max_equity_share"),
        ({"measure": "netlong"}, "did you mean net_long"),
    ],
)
def test_a_new_measures_settings_are_checked(change, error):
    with pytest.raises(ValueError, match=error):
        LimitSettings(**limit_on("net_long") | change)


def test_dollars_are_short():
    amounts = 0, 500, 12_520, 999_600, 2.5e9
    assert list(map(short_dollars, amounts)) == ["$0", "$500", "$12.5K", "$1M", "$2.5B"]
