import asyncio

from tailwatch.files.settings import validate_settings
from tests.support.hedging import SECRET, Inbox
from tests.support.live import until


async def test_a_receiver_may_take_more_than_three_seconds():
    async with (inbox := Inbox(delay=3.5)).desk() as client:
        scrape = await client.when("hedge_posts_total", result="ok")
    assert (len(inbox.posts), scrape.value("hedge_posts_total", result="error")) == (1, 0)


async def test_a_receiver_that_asks_for_time_gets_it():
    async with (inbox := Inbox(status=429, headers={"Retry-After": "3"})).desk():
        await until(lambda: len(inbox.posts) > 1)
    assert inbox.times[1] - inbox.times[0] > 2.9


async def test_a_receiver_that_has_gone_is_left_alone_and_the_breach_says_so():
    async with (inbox := Inbox(status=410)).desk(expires_after="2s") as client:
        await until(lambda: inbox.posts)
        await asyncio.sleep(5.5)  # until another proposal has been made
        assert len(inbox.posts) == 1
        unhedged = (await client.json("/api/v1/risk"))["books"]["main"]["unhedged"]
    assert unhedged["reason"] == "undelivered"
    assert "410" in unhedged["detail"]


async def test_a_redirect_is_a_failure_and_is_not_followed():
    async with (elsewhere := Inbox()).serving() as url:
        inbox = Inbox(status=307, headers={"Location": url})
        async with inbox.desk() as client:
            scrape = await client.when("hedge_posts_total", result="error")
    assert (scrape.value("hedge_posts_total", result="ok"), elsewhere.posts) == (0, [])


def test_a_short_secret_is_accepted_with_a_warning():
    def warnings(secret):
        hedging = {"instruments": ["BTCUSDT"], "webhook_secret": secret}
        return " ".join(validate_settings({"hedging": hedging}, "test").warnings)

    assert "too short" in warnings("whsec_AA==")
    assert "too short" not in warnings(SECRET)
