"""The status page, in Chromium."""

from dataclasses import replace

from playwright.async_api import expect

from tailwatch.books.registry import BookRegistry
from tailwatch.report.report import Report
from tailwatch.simulator.synthetic import CRASH_AFTER, START
from tests.daemon.alerting.test_alerts import Peer
from tests.support.accounts import followed
from tests.support.hedging import LIMIT, Inbox, own_hedge, place
from tests.support.live import POSITIONS, desk, until
from tests.support.options import key_of

HTML = '<img src=x onerror="window.hacked=1"><b>a</b>'
LIMITS = [{"measure": "var", "horizon": "5m", "confidence": 0.99, "max_usd": 1}]
BOOKS = {
    HTML: {"positions": POSITIONS, "limits": LIMITS, "equity_usd": 6_000},
    "constructor": {"positions": POSITIONS[:1]},
}


async def test_it_answers_from_the_first_moment_and_keeps_names_as_text(page):
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    async with desk(portfolios=BOOKS, risk={"pairs": None}) as client:
        client.exchange.speed = 0
        await page.goto(f"http://{client.address}/")
        await expect(page.locator("#trust")).to_contain_text("Yes")
        var = (await client.json("/api/v1/risk"))["portfolios"][0]["risk"][1]["var"]
        await expect(page.locator("#loss .big")).to_have_text(f"${var:,.0f}")
        await expect(page.locator("#portfolio label").first).to_have_text(HTML)
        await expect(page.locator("#limits")).to_contain_text("broken")
        await expect(page.locator("#calendar")).to_contain_text(
            "Next: Futures reopen, in 6 days, at 2040-01-15 23:00. The 5m VaR will then be about $"
        )
        await expect(page.locator("#stress")).to_contain_text("−15.0%")
        await expect(page.locator("#heat td", has_text="0.")).to_have_count(3)
        await expect(page.locator("#dependence td", has_text="0.")).to_have_count(3)
        await expect(page.locator(".indicator:visible")).to_have_count(4)
        # The chart is filled in while the daemon is idle, so on a busy machine it takes a while.
        await expect(
            page.locator("#risk-chart svg[role=img] rect.column").nth(100)
        ).to_be_attached()
        assert await page.evaluate("[window.hacked, document.querySelectorAll('b').length]") == [
            None,
            0,
        ]

        for parameter in ("rho", "nu", "delta"):
            lines = page.locator(f"#{parameter}-chart svg[role=img] path.line")
            await expect(lines).to_have_count(3)
            assert (await lines.first.get_attribute("d")).count("L") > 100

        await expect(page.locator("#crashes tbody tr").first).to_contain_text("2020-03-12")
        await expect(page.locator("#crashes tbody tr").first).to_contain_text("liquidated")
        await expect(page.locator("#exposure")).to_contain_text("Gross")
        await expect(page.locator("#liquidation .big.bad")).to_contain_text("BTC −")

        await page.locator("#portfolio input:checked").focus()
        await page.keyboard.press("ArrowRight")
        await expect(page.locator("#limits")).to_have_text("This portfolio has none.")
        await expect(page.locator("#liquidation")).to_contain_text("Give this portfolio its equity")
        await page.wait_for_timeout(1_500)
        assert await page.evaluate("document.activeElement.value") == "constructor"

        for trades, shown in (
            ("BTCUSDT -1", "$0"),
            ("BTCUSTD 1", "did you mean BTCUSDT?"),
            ("sell it", "is not a symbol"),
        ):
            await page.get_by_label("Trades").fill(trades)
            await page.keyboard.press("Enter")
            await expect(page.locator("#comparison")).to_contain_text(shown)

        for moment, shown in (
            ("12:01", "shown at"),
            ("11:00", "Nothing is recorded"),
            ("x", "not a time"),
        ):
            await page.get_by_label("Market time").fill(f"2040-01-09 {moment}")
            await page.keyboard.press("Enter")
            await expect(page.locator("#hindsight")).to_contain_text(shown)

        colours = set()
        await page.set_viewport_size({"width": 360, "height": 700})
        for scheme in ("light", "dark"):
            await page.emulate_media(color_scheme=scheme)
            await page.wait_for_timeout(300)
            colours.add(await page.evaluate("getComputedStyle(document.body).backgroundColor"))
        assert len(colours) == 2
        assert await page.evaluate("document.documentElement.scrollWidth") == 360
    assert all(url.startswith(f"http://{client.address}/") for url in requested)


async def test_it_follows_a_crash_and_is_loud_about_stale_data_and_a_lost_daemon(page):
    banner, loss = page.get_by_role("alert"), page.locator("#loss .big")
    async with desk(start=START + CRASH_AFTER - 300, bybit={"stale_after": "4s"}) as client:
        await page.goto(f"http://{client.address}/")
        await expect(page.locator("#changed")).to_contain_text("No alarms")
        client.exchange.speed = 200
        await expect(page.locator("#alarms")).to_contain_text("times its usual level")
        client.exchange.faults.muted.add("SOLUSDT")
        await expect(banner).to_contain_text("STALE DATA in main. SOLUSDT has been silent")
        await expect(loss).to_have_text("Unknown")
        client.exchange.faults.muted.clear()
        await expect(loss).to_contain_text("$")
        await expect(banner).to_be_empty()
    await expect(banner).to_contain_text("LOST THE DAEMON")
    await expect(loss).to_have_text("Unknown")
    await expect(page.locator("#trust")).to_contain_text("No")


async def test_it_tells_the_life_of_a_hedge_and_says_when_to_lift_it(page):
    section = page.locator("#hedging")
    async with (inbox := Inbox()).desk([LIMIT | {"max_usd": 1_000}], account=True) as client:
        await followed(client)
        await page.goto(f"http://{client.address}/")
        await expect(section).to_be_hidden()
        await client.exchange.fill("linear", "ETHUSDT", 90)
        await until(lambda: inbox.posts)
        await expect(section).to_contain_text("No fill seen")
        (order,) = inbox.proposals[0]["orders"]
        await place(client.exchange, order)
        await expect(section).to_contain_text(f"Our hedge is short {float(order['qty']):g} BTCUSDT")
        await client.exchange.fill("linear", "ETHUSDT", -90)
        await expect(section).to_contain_text("This is not posted, so send it by hand.")
        await place(client.exchange, (await own_hedge(client))["unneeded"]["orders"][0])
        await expect(section).to_contain_text("→ Lifted")


async def test_a_limit_that_cannot_be_checked_is_not_trusted(page):
    replay = {"measure": "stress", "scenario": "old", "max_usd": 1_000}
    books = {"main": {"limits": [replay, {"measure": "margin_rate", "max_ratio": 0.5}, *LIMITS]}}
    scenarios = {"old": {"horizon": "5m", "replay": "2019-01-01/2019-01-02"}}
    api, book = {"write_token": "t"}, {"positions": POSITIONS}
    async with desk(portfolios=books, scenarios=scenarios, api=api, ready=False) as client:
        await client.send("PUT", "/api/v1/portfolios/main", book, Authorization="Bearer t")
        await page.goto(f"http://{client.address}/")
        await expect(page.locator("#trust")).to_contain_text("2 limits cannot be checked")
        await expect(page.locator("#trust")).not_to_contain_text("Yes")
        unknown = (await client.scrape()).all("limit_unknown")
        assert {s.labels["measure"]: s.value for s in unknown} == {
            "stress": 1,
            "margin_rate": 1,
            "var": 0,
        }
        old, margin, var = [x["unknown"] for x in (await client.json("/api/v1/risk"))["limits"]]
        assert (bool(old), margin, var) == (True, "the portfolio has no equity", None)


async def test_a_forced_close_shows_in_every_output(page, monkeypatch):
    moments, latest = [], BookRegistry.latest

    def closing(registry, name):
        book = latest(registry, name)
        return replace(book, forced=moments[0]) if moments and name == "constructor" else book

    monkeypatch.setattr(BookRegistry, "latest", closing)
    labels = {
        "portfolio": "constructor",
        "symbol": "BTCUSD",
        "category": "inverse",
        "kind": "liquidation",
    }
    async with (
        (peer := Peer()).serving() as url,
        desk(portfolios=BOOKS, alertmanager={"urls": [url]}) as client,
    ):
        moments.append({"inverse:BTCUSD": "liquidation"})
        alert = await until(lambda: peer.firing().get("TailwatchPositionForced"))
        assert alert["labels"].items() >= (labels | {"severity": "critical"}).items()
        await page.goto(f"http://{client.address}/")
        await expect(page.get_by_role("alert")).to_contain_text("LIQUIDATION in constructor")
        assert (await client.scrape()).value("position_forced", **labels) == 1
        book = (await client.json("/api/v1/risk"))["books"]["constructor"]
        assert book["forced"] == {"inverse:BTCUSD": "liquidation"}
        moments.clear()
        await expect(page.get_by_role("alert")).to_be_empty()


async def test_a_portfolio_that_an_output_fails_on_costs_no_other_its_figures(page, monkeypatch):
    def in_doubt(report, risk):
        if risk.measures and risk.portfolio == "bad":
            raise ArithmeticError("planted")
        return False

    monkeypatch.setattr(Report, "in_doubt", in_doubt)
    books = {name: {"positions": POSITIONS, "limits": LIMITS} for name in ("good", "bad")}
    async with (
        (peer := Peer()).serving() as url,
        desk(portfolios=books, alertmanager={"urls": [url]}) as client,
    ):
        await page.goto(f"http://{client.address}/")
        await expect(page.get_by_role("alert")).to_contain_text("CANNOT BE VALUED in bad")
        assert {s.labels["portfolio"] for s in (await client.scrape()).all("var_usd")} == {"good"}
        alert = await until(lambda: peer.firing().get("TailwatchLimitBreached"))
        assert alert["labels"]["portfolio"] == "good"


async def test_under_classic_it_says_which_copula_made_each_figure(page):
    books = {
        "main": {"positions": POSITIONS},
        "put": {"positions": [{"symbol": key_of(30, 85_000), "size": -1}]},
    }
    dip = {"dip": {"horizon": "5m", "shocks": {"ETHUSDT": "-1%"}}}
    classic = {"pairs": None, "model": "classic"}
    async with desk(portfolios=books, risk=classic, scenarios=dip) as client:
        client.exchange.speed = 0
        await client.when("ladder_loss_usd", portfolio="put", statistic="p95", move="-0.3")
        risk, scrape = await client.json("/api/v1/risk"), await client.scrape()
        copulas = {"main": "vine", "put": "t"}
        assert {each["portfolio"]: each["copula"] for each in risk["portfolios"]} == copulas
        assert risk["scenarios"][0]["copulas"] == copulas
        assert (
            risk["portfolios"][0]["ladder"][0]["copula"] == "t"
        )  # −30% is out of the vine's reach
        for name, copula in copulas.items():
            assert scrape.value("risk_copula_info", portfolio=name, copula=copula) == 1
        (model,) = risk["horizons"]
        in_var = {pair for pair in model["pairs"] if scrape.value("copula_in_var", pair=pair)}
        assert len(in_var) == 2
        assert in_var == model["copula"]["first_tree"].keys()

        await page.goto(f"http://{client.address}/")
        await expect(page.locator("#loss")).to_contain_text("From the vine copula")
        await expect(page.locator("#dependence tbody tr")).to_have_count(2)
        await expect(page.locator("#heat td", has_text="in VaR")).to_have_count(2)
        await expect(page.locator(".indicator:visible")).to_have_count(1)  # δ, as both are t
        await page.locator("#portfolio label", has_text="put").click()
        await expect(page.locator("#dependence")).to_contain_text("no place for options")
        await expect(page.locator("#stress")).to_contain_text("in 5m; t copula")
        await expect(page.locator(".indicator:visible")).to_have_count(4)
