"""JSON answers and refusals."""

from collections.abc import Callable

from aiohttp import web

from tailwatch.core.encoding import encode


def json_response(document: object) -> web.Response:
    return web.Response(
        body=encode(document),
        content_type="application/json",
        headers={"Cache-Control": "no-store"},
    )


def refusal(
    kind: Callable[..., web.HTTPError], message: str, headers: dict[str, str] | None = None
) -> web.HTTPError:
    return kind(
        text=encode({"error": message}).decode(), content_type="application/json", headers=headers
    )
