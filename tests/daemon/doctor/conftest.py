import pytest

from tailwatch.simulator.account import Account
from tests.support.doctor import Venue


@pytest.fixture
def skew():
    return 0


@pytest.fixture
async def venue(tmp_path, skew):
    async with Venue(tmp_path, skew).serving() as served:
        orders = served.exchange.rest.private_route("order/realtime", Account.list_orders)
        served.answers[orders.path] = orders.handler
        yield served
