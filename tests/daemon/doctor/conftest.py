import pytest

from tests.support.doctor import Venue


@pytest.fixture
async def venue(tmp_path):
    async with Venue(tmp_path).serving() as served:
        yield served
