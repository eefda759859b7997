import pytest

from tailwatch.market.origin import same_by_name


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
