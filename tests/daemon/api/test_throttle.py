import asyncio
import time

from tailwatch.api.throttle import SharedReply, ThrottledThread


async def test_the_thread_rests_for_four_times_as_long_as_it_worked():
    def work():
        began, until = time.monotonic(), time.thread_time() + 0.02
        while time.thread_time() < until:
            pass
        return began, time.monotonic()

    thread = ThrottledThread("test")
    (_, ended), (began, _) = await asyncio.gather(thread.run(work), thread.run(work))
    assert began - ended > 0.079


async def test_requests_share_a_rendering_but_never_one_that_began_before_them():
    state, renderings = [b"old"], []
    reply = SharedReply(
        ThrottledThread("test"), lambda: state[0], lambda read: renderings.append(read) or read
    )
    early = [asyncio.create_task(reply.body()) for _ in range(100)]
    await asyncio.wait(early, return_when=asyncio.FIRST_COMPLETED)
    state[0] = b"new"
    assert await reply.body() == b"new"
    assert (set(await asyncio.gather(*early)), renderings) == ({b"old"}, [b"old", b"new"])
