"""Which market a host serves, and whether stored bars from another host are of the same."""

import asyncio
import logging
import re
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import aiohttp
from yarl import URL

from tailwatch.bybit.rest import Rest, RestError
from tailwatch.core.sources import BYBIT
from tailwatch_engine.core.errors import TailwatchError
from tailwatch_engine.data.bars import Bars

log = logging.getLogger(__name__)

# Demo trading has the main network's prices.
_MAINNET = re.compile(
    r"api(-demo)?\.(bybit\.(com|nl|tr|id|kz|ae)|bytick\.com|bybitgeorgia\.ge|manepa\.jp"
    r"|spark-fintech\.com)"
)
_LOOPBACK = re.compile(r"localhost|127\.0\.0\.1|::1")
_NO_SUCH_SYMBOL = 10001
_REQUESTS_PER_SECOND = 10
_SIMULATOR_ANSWERS_WITHIN = 2.0


async def source_at(rest_url: str) -> str:
    """Whose market is served there. Only loopback is asked, since the simulator is nowhere else."""
    if not _LOOPBACK.fullmatch(URL(rest_url).host or ""):
        return BYBIT
    async with aiohttp.ClientSession(trust_env=True) as session:
        rest = Rest(session, rest_url, _REQUESTS_PER_SECOND)
        try:
            async with asyncio.timeout(_SIMULATOR_ANSWERS_WITHIN):
                await rest.ask_the_time()
        except (RestError, TimeoutError) as error:
            log.debug("a later reply will have to say whether this is the simulator: %r", error)
        return rest.source or BYBIT


def same_by_name(one: str, other: str) -> bool | None:
    """None if the host names do not say, as with a proxy."""
    if ("testnet" in one) != ("testnet" in other):
        return False
    if any(hosts.fullmatch(one) and hosts.fullmatch(other) for hosts in (_MAINNET, _LOOPBACK)):
        return True
    return None


def is_same_market(host: str, rest_url: str, samples: Mapping[str, Bars]) -> bool:
    """`samples` are some of the latest bars from `host`, by symbol. This may wait for REST."""
    here = URL(rest_url).host or ""
    if (same := same_by_name(host, here)) is not None:
        return same
    if not samples:
        return True
    try:
        # On a thread of its own, since the caller's may be running a loop.
        with ThreadPoolExecutor(1, "origin") as thread:
            return thread.submit(asyncio.run, _serves(rest_url, samples)).result()
    except RestError as error:
        raise TailwatchError(
            f"the stored prices are from {host}, and {here} cannot be asked whether it has the "
            f"same ({error}). The state has not been touched"
        ) from None


async def _serves(rest_url: str, samples: Mapping[str, Bars]) -> bool:
    """Most closes must be equal.

    Different markets match a few by chance, and one may restate a few.
    """
    equal = compared = 0
    async with aiohttp.ClientSession(trust_env=True) as session:
        rest = Rest(session, rest_url, _REQUESTS_PER_SECOND)
        for key, bars in samples.items():
            starts = bars.starts.tolist()
            ours = dict(zip(starts, bars.close.tolist(), strict=True))
            pages = rest.kline_pages(key, bars.seconds, starts[0], starts[-1])
            try:
                theirs = {c.start // 1000: c.close async for page, _ in pages for c in page}
            except RestError as error:
                if error.code != _NO_SUCH_SYMBOL:
                    raise
                continue  # it may have been delisted
            compared += len(ours.keys() & theirs.keys())
            equal += len(ours.items() & theirs.items())
    return equal > 0.75 * compared
