import pytest

from tailwatch.market.origin import same_by_name
from tests.support.live import desk


@pytest.mark.parametrize(
    ("host", "same"),
    [
        ("api.bytick.com", True),
        ("api-demo.bybit.com", True),
        ("api.bybit.nl", True),
        ("api.bybitgeorgia.ge", True),
        ("api-testnet.bybit.com", False),
        ("api.bybit.com.proxy.example", None),
        ("localhost", None),
    ],
)
def test_names_settle_only_what_bybit_documents(host, same):
    assert same_by_name("api.bybit.com", host) is same_by_name(host, "api.bybit.com") is same


async def test_a_daemon_takes_its_label_from_the_exchanges_replies(caplog):
    async with desk(prepare=lambda e: setattr(e, "source", "replay"), ready=False) as client:
        await client.when("info", source="replay")
        assert (await client.json("/api/v1/risk"))["source"] == "replay"
    assert "SIMULATED: this is a replay" in caplog.text
