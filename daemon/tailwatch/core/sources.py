"""Whose market a daemon is watching: Bybit's, or one that the simulator plays."""

from collections.abc import Callable

from aiohttp import web

BYBIT = "bybit"
SIMULATED = {"synthetic": "a synthetic market", "replay": "a replay of past prices"}
# The simulator names its market in this header of each reply, and so does the daemon.
SOURCE_HEADER = "Tailwatch-Source"
# Seconds. An exchange whose clock is further than this from the wall's is replaying the past.
WORST_CLOCK = 86_400


def simulation_notice(source: str) -> str:
    return f"SIMULATED: this is {SIMULATED[source]}, and not Bybit"


def label_replies(app: web.Application, source: Callable[[], str]) -> None:
    async def label(_: web.Request, response: web.StreamResponse) -> None:
        response.headers[SOURCE_HEADER] = source()

    app.on_response_prepare.append(label)
