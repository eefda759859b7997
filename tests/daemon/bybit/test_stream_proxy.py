import os

import pytest

from tailwatch.bybit.stream import Stream, StreamTimeouts
from tests.support.live import free_port, running, until


@pytest.mark.parametrize(
    ("variable", "proxy", "named"),
    [
        ("https_proxy", "socks5://127.0.0.1:{}", "SOCKS proxy"),
        ("socks_proxy", "http://127.0.0.1:{}", "SOCKS proxy"),
        ("http_proxy", "http://127.0.0.1:x{}", "a proxy's, cannot be used"),
    ],
)
async def test_a_proxy_that_cannot_be_used_is_named_and_tried_again(
    variable, proxy, named, monkeypatch, caplog
):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv(variable, proxy.format(free_port()))
    stream = Stream(f"ws://127.0.0.1:{free_port()}", [], print, StreamTimeouts())
    async with running(stream.run()) as task:
        await until(lambda: stream.reconnects or task.done())
        assert not task.done()
    assert named in caplog.text
