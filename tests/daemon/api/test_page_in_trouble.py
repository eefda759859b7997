"""The status page, as someone woken at night meets it: in Chromium, on a phone and a laptop."""

import re

import pytest
from playwright.async_api import expect

from tailwatch.simulator.account import AccountChoices
from tailwatch.simulator.margin import OpenOrder
from tests.support.accounts import KEYS
from tests.support.live import POSITIONS, desk, free_port
from tests.support.options import key_of

PHONE, LAPTOP = {"width": 360, "height": 640}, {"width": 1360, "height": 800}
STRESS = {"measure": "stress", "scenario": "eth_rally", "max_usd": 1_000}
BOOKS = {
    "calm": {"positions": [*POSITIONS, {"symbol": key_of(30, 85_000), "size": -1}]},
    "live": {"account": "a"},
    "carry": {
        # BTC is most of its CVaR, and ETH of its loss in the scenario.
        "positions": [{"symbol": "BTCUSDT", "size": 6}, {"symbol": "ETHUSDT", "size": -90}],
        "equity_usd": 9_000,
        "limits": [STRESS, STRESS | {"statistic": "p95"}],
    },
}
SCENARIOS = {
    "eth_rally": {"horizon": "5m", "shocks": {"ETHUSDT": "+20%", "BTCUSDT": "0%"}},
    "yesterday": {"horizon": "5m", "replay": "2040-01-08T10:00Z/2040-01-08T14:00Z"},
}


def with_orders(exchange):
    exchange.account.fill("linear", "BTCUSDT", 1)
    stop = OpenOrder("linear", "BTCUSDT", "Sell", 1, 80_000, "fall", reduce_only=True)
    bid = OpenOrder("linear", "BTCUSDT", "Buy", 1, 85_000)
    exchange.account.choose(AccountChoices(orders=[bid, stop]))


async def ask(page, label, text):
    await page.get_by_label(label).fill(text)
    await page.keyboard.press("Enter")


async def the_first_screen_names_the_trouble(page, url, client):
    await page.goto(url)
    first = page.locator("#desk .book").first
    await expect(page).to_have_title(re.compile("▲ carry: 2 limits broken, close to liquidation"))
    for words in ("carry", "Loss in .*eth_rally under", "ETHUSDT, short 90", r"BTC −\d\.\d%"):
        await expect(first.get_by_text(re.compile(words)).first).to_be_in_viewport(ratio=1)
    await expect(page.locator("#positions .meter").first).to_contain_text("ETHUSDT, short 90")
    names = await page.locator("#limits .meter span:first-child").all_inner_texts()
    assert len(set(names)) == 2
    await expect(page.locator("#stress tr", has_text="yesterday")).to_contain_text("It happened")
    await expect(page.locator("#events")).to_contain_text("Limit broken")


async def the_forms_answer_or_refuse(page, url, client):
    now = (await client.json("/api/v1/risk"))["time"]
    for trades, shown in ((key_of(30, 85_001), "quotes no BTC-"), (key_of(-7, 85_000), "expired")):
        await ask(page, "Trades", f"{trades} 1")
        await expect(page.locator("#comparison")).to_contain_text(shown)
    await ask(page, "Market time", "2099-01-01")
    await expect(page.locator("#hindsight")).to_contain_text("in the future")
    await ask(page, "Market time", now)
    await expect(page.locator("#hindsight")).to_contain_text(
        re.compile("eth_rally.*▲ broken.*Margin rate.*ETHUSDT−90")
    )
    await ask(page, "Since", now)
    await expect(page.locator("#explanation .meter")).to_have_count(4)


async def the_address_and_the_page_agree(page, url, client):
    chosen = page.locator("#portfolio input:checked")
    await page.get_by_role("link", name="live").click()
    await expect(chosen).to_have_value("live")
    await expect(page.locator("#orders tbody tr").first).to_contain_text("Stop")
    await expect(page.locator("#crashes")).to_contain_text(
        re.compile("More from orders.*margin left")
    )
    for answer in ("#comparison", "#hindsight", "#explanation"):
        await expect(page.locator(answer)).to_be_empty()
    await page.go_back()
    await expect(chosen).to_have_value("carry")
    await page.goto(f"{url}#portfolio=nobody")
    await expect(page.locator("#unknown-name")).to_contain_text("no portfolio named nobody")
    await expect(page.locator("main")).to_be_hidden()


async def scrolling_and_focus_survive_redraws(page, url, client):
    await page.goto(f"{url}#portfolio=calm")
    table = page.locator("#greeks .scroll").last
    await table.evaluate("node => { node.tabIndex = 0; node.focus(); node.scrollLeft = 40; }")
    await page.get_by_role("link", name="calm").focus()
    before, text = await table.evaluate("node => node.scrollLeft"), await table.text_content()
    await expect(table).not_to_have_text(text)
    assert await table.evaluate("node => node.scrollLeft") == before
    assert before == 40 or page.viewport_size == LAPTOP
    await expect(page.get_by_role("link", name="calm")).to_be_focused()
    assert await page.evaluate("document.documentElement.scrollWidth <= innerWidth")


async def test_a_desk_with_one_book_in_trouble(page):
    settings = {"portfolios": BOOKS, "scenarios": SCENARIOS, "accounts": {"a": KEYS}}
    async with desk(prepare=with_orders, bybit={"stale_after": "5s"}, **settings) as client:
        for size in (LAPTOP, PHONE):
            await page.goto("about:blank")
            await page.set_viewport_size(size)
            for step in (
                the_first_screen_names_the_trouble,
                the_forms_answer_or_refuse,
                the_address_and_the_page_agree,
                scrolling_and_focus_survive_redraws,
            ):
                await step(page, f"http://{client.address}/", client)

        client.exchange.faults.muted |= {"BTCUSDT", "ETHUSDT", "SOLUSDT"}
        await expect(page.locator("#changed")).to_contain_text("nothing is being watched")
        await expect(page.locator("#options")).to_contain_text("Unknown")
        await expect(page.locator("#options")).to_be_visible()


@pytest.mark.parametrize(
    ("portfolios", "words"),
    [
        ({}, "There is no portfolio yet.*tailwatch init"),
        (
            {"live": {"account": "a"}},
            "Positions unknown.*does not answer: the connection was refused",
        ),
    ],
)
async def test_with_no_portfolio_or_no_exchange_it_says_so_plainly(page, portfolios, words):
    away = {"rest_url": f"http://127.0.0.1:{free_port()}"}
    await page.set_viewport_size(PHONE)
    async with desk(portfolios=portfolios, accounts={"a": KEYS}, bybit=away, ready=False) as client:
        await page.goto(f"http://{client.address}/")
        await expect(page.locator("#desk")).to_contain_text(re.compile(words))
        assert not re.search("Error|LOST|NO POSITIONS", await page.inner_text("body"))
