import asyncio
import gzip
import json
import threading

import aiohttp
import pytest

from tailwatch.api import documents, openapi
from tests.support.live import POSITIONS, desk, until

BOOK = {"positions": [{"symbol": "ETHUSDT", "size": -3}], "equity_usd": 5_000}
TOKEN = {"Authorization": "Bearer sesame"}


async def equals(awaitable, expected):
    return await awaitable == expected


async def test_writes_are_off_without_a_token():
    async with desk(ready=False) as client:
        for method in ("PUT", "DELETE"):
            assert (await client.send(method, "/api/v1/portfolios/main", BOOK, **TOKEN))[0] == 403


async def test_a_pushed_book_needs_the_token_and_a_good_body_and_goes_stale(tmp_path):
    limits = [{"measure": "var", "horizon": "5m", "confidence": 0.99, "max_equity_share": 0.1}]
    books = {
        "main": {"positions": POSITIONS},
        "pushed": {"limits": limits, "max_age": "5s"},
        "filed": {"file": tmp_path / "none"},
    }
    async with desk(portfolios=books, api={"write_token": "sesame"}) as client:
        assert (await client.scrape()).value(
            "risk_unavailable", portfolio="pushed", reason="no_positions"
        ) == 1
        for name, body, headers, status in (
            ("pushed", BOOK, {}, 401),
            ("pushed", BOOK, {"Authorization": "Bearer sesamé"}, 401),
            ("pushed", {"positions": [{"symbol": "ETHUSDT"}]}, TOKEN, 400),
            ("filed", BOOK, TOKEN, 409),
            ("new", BOOK, TOKEN, 200),
            ("pushed", BOOK, TOKEN, 200),
        ):
            assert (await client.send("PUT", f"/api/v1/portfolios/{name}", body, **headers))[
                0
            ] == status
        scrape = await client.when("net_exposure_usd", portfolio="pushed")
        assert scrape.value("limit_usd") == pytest.approx(500, rel=0.01)
        assert scrape.value("net_exposure_usd", portfolio="new") == pytest.approx(
            -3 * scrape.value("price_usd", symbol="ETHUSDT")
        )
        await client.when("risk_unavailable", portfolio="pushed", reason="stale")


async def test_a_pushed_book_is_removed_with_the_token_and_the_settings_book_returns():
    async with desk(api={"write_token": "sesame"}, ready=False) as client:

        def delete(name, headers=TOKEN):
            return client.send("DELETE", f"/api/v1/portfolios/{name}", None, **headers)

        async def sources():
            books = (await client.json("/api/v1/risk"))["books"]
            return {name: book["source"] for name, book in books.items()}

        for name in ("main", "new"):
            await client.send("PUT", f"/api/v1/portfolios/{name}", BOOK, **TOKEN)
        assert (await delete("new", {}))[0] == 401
        await until(lambda: equals(sources(), {"main": "push", "new": "push"}))
        assert [(await delete(name))[0] for name in ("new", "main", "main")] == [200, 200, 404]
        await until(lambda: equals(sources(), {"main": "settings"}))


async def test_a_what_if_equals_the_book_that_has_traded():
    trades = [{"symbol": "BTCUSDT", "size": -1.5}]
    books = {"main": {"positions": POSITIONS}, "traded": {"positions": POSITIONS + trades}}
    async with desk(portfolios=books) as client:
        client.exchange.speed = 0
        await asyncio.sleep(1.5)

        def ask(**changes):
            return client.send(
                "POST", "/api/v1/what-if", {"portfolio": "main", "trades": trades} | changes
            )

        (answer,) = (await ask())[1]["horizons"]
        main, traded = (await client.json("/api/v1/risk"))["portfolios"]
        assert (answer["before"]["risk"], answer["after"]["risk"]) == (main["risk"], traded["risk"])
        assert await ask(trades=[{"symbol": "ETHUSTD", "size": 1}]) == (
            422,
            {"error": "ETHUSTD is not modelled; did you mean ETHUSDT?"},
        )
        assert (await ask(portfolio="none"))[0] == 404
        assert {status for status, _ in await asyncio.gather(*(ask() for _ in range(60)))} <= {
            200,
            429,
        }


async def test_a_what_if_straight_after_a_push_is_about_the_new_book():
    async with desk(api={"write_token": "sesame"}) as client:
        for name, size in (("main", 1), ("main", -2), ("new", 3), ("new", 4)):
            book = {"positions": [{"symbol": "ETHUSDT", "size": size}]}
            await client.send("PUT", f"/api/v1/portfolios/{name}", book, **TOKEN)
            closing = {"portfolio": name, "trades": [{"symbol": "ETHUSDT", "size": -size}]}
            status, answer = await client.send("POST", "/api/v1/what-if", closing)
            assert status == 200
            assert {level["var"] for level in answer["horizons"][0]["after"]["risk"]} == {0}


async def test_a_push_is_on_the_metrics_by_the_time_that_it_is_answered():
    async with desk(api={"write_token": "t"}) as client:
        for size in (1, -2, 3, -4):
            book = {"positions": [{"symbol": "BTCUSDT", "size": size}]}
            _, reply = await client.send(
                "PUT", "/api/v1/portfolios/a", book, Authorization="Bearer t"
            )
            scrape = await client.scrape()
            held = scrape.value("exposure_usd", portfolio="a") / scrape.value(
                "price_usd", symbol="BTCUSDT"
            )
            assert (reply["shown"], held) == (True, pytest.approx(size))


async def test_a_huge_name_or_key_is_refused_in_a_few_words_and_a_packed_body_has_the_same_limit():
    async with desk(ready=False) as client:

        async def ask(body, **headers):
            url = f"http://{client.address}/api/v1/what-if"
            headers["Content-Type"] = "application/json"
            async with aiohttp.request("POST", url, data=body, headers=headers) as response:
                return response.status, await response.text()

        question, huge = {"portfolio": "none", "trades": []}, "a-" * 250_000
        trade = {"symbol": huge, "size": 1}
        for change in ({"portfolio": huge}, {huge: 1}, {"trades": [trade]}):
            status, text = await ask(json.dumps(question | change))
            assert (status, len(text) < 400) == (400, True)
        bodies = (gzip.compress(json.dumps(question).encode()), gzip.compress(bytes(2**24)), b"{}")
        answers = [await ask(body, **{"Content-Encoding": "gzip"}) for body in bodies]
        assert [status for status, _ in answers] == [404, 413, 400]


async def test_documents_are_built_off_the_event_loop_and_the_description_only_once(monkeypatch):
    threads = {"risk_document": [], "describe": []}

    def watch(module, name):
        build = getattr(module, name)

        def watched(*arguments):
            threads[name].append(threading.current_thread())
            return build(*arguments)

        monkeypatch.setattr(module, name, watched)

    watch(documents, "risk_document")
    watch(openapi, "describe")
    async with desk(ready=False) as client:
        for path in ("risk", "openapi.json") * 3:
            await client.json(f"/api/v1/{path}")
    assert len(threads["describe"]) == 1
    assert [each is threading.main_thread() for each in threads["risk_document"]] == [False] * 3
