import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

# Before NumPy loads: the tests already run on every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
for variable in [name for name in os.environ if name.startswith("TAILWATCH_")]:
    del os.environ[variable]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=150
)
settings.load_profile("seeded")


def lacking(why):
    """A test that lacks its data or a program is skipped, except in CI, where it fails."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(why)


class MarketData:
    """`market_data / name` is a data set, which is there and is not empty."""

    def __init__(self, folder):
        self._folder = folder

    def __truediv__(self, name):
        path = self._folder / name
        if not (path.is_file() or any(path.glob("*"))):
            lacking(f"MARKET_DATA has no {name}")
        return path


@pytest.fixture(scope="session")
def market_data():
    folder = os.environ.get("MARKET_DATA")
    if not folder:
        lacking("MARKET_DATA does not name a folder of real prices")
    return MarketData(Path(folder))


@pytest.fixture(scope="session")
def program():
    return lambda name: shutil.which(name) or lacking(f"{name} is not installed")


def pytest_collection_modifyitems(items):
    """The tests that wait longest go first, so that no core is idle while they end the run."""
    waiting = ("test_alerting.py", "test_tutorial.py", "test_packaging.py")
    items.sort(key=lambda item: item.path.name not in waiting)


@pytest.fixture
async def page(program):
    """A page in Chromium, on which no script may fail."""
    from playwright.async_api import async_playwright, expect

    expect.set_options(timeout=90_000)
    async with async_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        browser = await playwright.chromium.launch(executable_path=program("chromium"), args=flags)
        page, errors = await browser.new_page(), []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        await browser.close()
    assert errors == []
