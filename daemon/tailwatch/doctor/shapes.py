"""Whether each of REST's replies has the shape that the daemon assumes.

The parsers refuse a field of the wrong type. They give a default for many that are absent, and
those are looked for here.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from tailwatch.core.wording import counted, some_of
from tailwatch.doctor.findings import REPORT_IT, Section
from tailwatch.doctor.probe import Probe


@dataclass(frozen=True)
class _Fields:
    """Each is a path within the result, where lists are passed through."""

    needed: tuple[str, ...] = ()  # without these a figure would be wrong
    used: tuple[str, ...] = ()  # without these the daemon knows less


def _in_rows(*names: str) -> tuple[str, ...]:
    return tuple(f"list.{name}" for name in names)


_EXPECTED = {
    "/v5/market/instruments-info": _Fields(used=_in_rows("status", "quoteCoin", "lotSizeFilter")),
    "/v5/market/tickers": _Fields(
        _in_rows("underlyingPrice"), _in_rows("markPrice", "markIv", "indexPrice")
    ),
    "/v5/position/list": _Fields(
        _in_rows("avgPrice", "markPrice"), _in_rows("positionIdx", "updatedTime", "leverage")
    ),
    "/v5/account/wallet-balance": _Fields(
        _in_rows("totalEquity", "coin.equity", "coin.usdValue"),
        _in_rows("coin.unrealisedPnl", "coin.marginCollateral", "coin.collateralSwitch"),
    ),
    "/v5/account/info": _Fields(used=("marginMode",)),
}


def check_shapes(probe: Probe, section: Section) -> None:
    replies: dict[str, list[dict[str, Any]]] = {path: [] for path in probe.rest.unreadable}
    for request in probe.rest.exchanged:
        body = request.reply.json if request.reply else None
        if body and body.get("retCode") in (0, "0"):
            replies.setdefault(request.path, []).append(body)
    for path, bodies in sorted(replies.items()):
        fields, results = _EXPECTED.get(path, _Fields()), [each.get("result") for each in bodies]
        needed, used = (
            [name for name in names if any(_absences(results, name.split(".")))]
            for names in (fields.needed, fields.used)
        )
        needed += ["time"] * any("time" not in body for body in bodies)
        if why := probe.rest.unreadable.get(path):
            section.fail(path, probe.redactor.quote(why), REPORT_IT)
        elif needed or used:
            lacks = f"it lacks {some_of([n.removeprefix('list.') for n in needed + used])}"
            (section.fail if needed else section.warn)(path, lacks, REPORT_IT)
    if not replies:
        section.skip("shapes", "REST gave no reply to look at")
    elif sound := len(replies) - len(section.findings):
        section.ok("shapes", f"those of {counted(sound, 'endpoint')} are as the daemon assumes")


def _absences(value: object, path: list[str]) -> Iterator[bool]:
    if isinstance(value, list):
        for each in value:
            yield from _absences(each, path)
    elif isinstance(value, dict) and path:
        yield path[0] not in value
        yield from _absences(value.get(path[0]), path[1:])
