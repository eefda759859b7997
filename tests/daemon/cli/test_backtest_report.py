"""A backtest's verdict comes first, and its report asks nothing of any other site."""

import asyncio
import json

from playwright.async_api import expect

from tests.support.live import tailwatch
from tests.support.markets import minutes, write_folder


async def test_the_verdict_leads_the_terminal_the_json_and_the_page(page, tmp_path):
    data, report = write_folder(tmp_path / "prices", minutes()), tmp_path / "report.html"

    async def backtest(*more):
        usual = (
            "--weights=BTCUSDT=3000000",
            "--horizon=5m",
            "--start=2040-01-09T10:00",
            "--workers=1",
        )
        done = await asyncio.to_thread(
            tailwatch, "backtest", data, *usual, "--end=2040-01-09T12:00", *more
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    brief, whole = await backtest("--report", report), await backtest("--details")
    assert brief.startswith("The model had too few outcomes to be judged: 99% VaR needs 500")
    assert ("Against textbook" in brief, "Against textbook" in whole) == (False, True)
    assert json.loads(await backtest("--json"))["outcome"] == "too_short"

    requested = []
    page.on("request", lambda request: requested.append(request.url))
    await page.set_viewport_size({"width": 360, "height": 640})
    await page.goto(report.as_uri())
    await expect(page.locator(".headline")).to_be_in_viewport()
    await expect(page.locator(".ytitle").first).to_contain_text("Loss, in the unit of the weights")
    ticks = await page.locator(".ytick").all_text_contents()
    assert any("000" in tick for tick in ticks)
    assert not any("e" in tick for tick in ticks)
    assert await page.locator(".modebar-btn, a[href]").count() == 0
    assert requested == [report.as_uri()]
    assert await page.evaluate("document.documentElement.scrollWidth") == 360
