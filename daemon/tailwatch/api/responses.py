"""JSON answers and refusals."""

from collections.abc import Callable

from aiohttp import web

from tailwatch.core.encoding import encode
from tailwatch.core.suggest import did_you_mean
from tailwatch.report.report import Report

_LONGEST_MESSAGE = 300  # it may quote the request


def json_response(document: object) -> web.Response:
    return encoded_response(encode(document))


def encoded_response(body: bytes) -> web.Response:
    return web.Response(
        body=body,
        content_type="application/json",
        headers={"Cache-Control": "no-store"},
    )


def refusal(
    kind: Callable[..., web.HTTPError], message: str, headers: dict[str, str] | None = None
) -> web.HTTPError:
    if len(message) > _LONGEST_MESSAGE:
        message = f"{message[: _LONGEST_MESSAGE // 2]}…{message[-_LONGEST_MESSAGE // 2 :]}"
    return kind(
        text=encode({"error": message}).decode(), content_type="application/json", headers=headers
    )


def check_portfolio(report: Report, name: str) -> None:
    if name not in report.books:
        hint = did_you_mean(name, report.books)
        raise refusal(web.HTTPNotFound, f"there is no such portfolio{hint}")
