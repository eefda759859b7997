import asyncio
import contextlib

import pytest

from tailwatch.core.contracts import ListedContract
from tailwatch.core.tasks import TaskSet
from tailwatch.market import instruments

BOTH, SHORT = ["AUSDT", "BUSDT"], ["AUSDT"]


class Lists:
    def __init__(self):
        self.waiting = asyncio.Queue()

    async def instruments(self, category):
        return [ListedContract(symbol) for symbol in await self.waiting.get()]

    def now(self):
        return 0


@pytest.mark.parametrize(
    ("lists", "modelled", "causes"),
    [
        ([BOTH, SHORT, [], [], [], BOTH], (), [None] * 6),
        ([BOTH, SHORT, SHORT, SHORT, BOTH], (), [None, None, None, "unpriced", None]),
        ([SHORT, BOTH], (), ["unpriced", None]),
        ([[], SHORT, SHORT, SHORT], (BOTH,), ["loading"] * 3 + ["unpriced"]),
    ],
    ids=["briefly short or empty", "delisted", "never seen", "after a restart"],
)
async def test_an_instrument_is_gone_only_when_three_lists_agree(
    lists, modelled, causes, monkeypatch
):
    sleep, rest, changed, found = asyncio.sleep, Lists(), asyncio.Event(), []
    monkeypatch.setattr(asyncio, "sleep", lambda seconds: sleep(0))
    async with asyncio.timeout(20), asyncio.TaskGroup() as tasks:
        known = instruments.InstrumentList(rest, tasks := TaskSet(tasks), changed.set)
        with contextlib.ExitStack() as stack:
            stack.callback(tasks.keep_running, {})
            known.unavailable(BOTH)
            for symbols in lists:
                rest.waiting.put_nowait(symbols)
                await changed.wait()
                changed.clear()
                why = known.unavailable(BOTH, *modelled).get("BUSDT")
                found.append(why and why.cause)
    assert found == causes
