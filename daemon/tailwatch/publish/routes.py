"""The HTTP routes. Each reads the finished report, and computes no risk."""

from importlib import resources
from pathlib import PurePath

from aiohttp import web

from tailwatch.publish import documents, exposition, openapi
from tailwatch.publish.alarm_documents import alarms_document
from tailwatch.publish.board import Board
from tailwatch.publish.commands import Commands, Push
from tailwatch.publish.guard import MOST_BODY_BYTES, guard
from tailwatch.publish.responses import json_response

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_PAGE_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_HUNG_AFTER = 120.0


def application(board: Board, push: Push) -> web.Application:
    routes, renderer = web.RouteTableDef(), exposition.Renderer()

    page = {
        file.name: file.read_bytes() for file in (resources.files(__package__) / "page").iterdir()
    }

    @routes.get("/")
    @routes.get("/page/{name}")
    async def page_file(request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in page:
            raise web.HTTPNotFound
        kind = _PAGE_TYPES[PurePath(name).suffix]
        return web.Response(
            body=page[name], content_type=kind, charset="utf-8", headers=_PAGE_HEADERS
        )

    @routes.get("/metrics")
    async def scrape(request: web.Request) -> web.Response:
        body = await renderer.render(board.report)
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})

    @routes.get("/healthz")
    async def health(request: web.Request) -> web.Response:
        if board.latest.age > _HUNG_AFTER:
            return web.Response(status=503, text=f"hung for {board.latest.age:.0f} s\n")
        return web.Response(text="ok\n")

    @routes.get("/readyz")
    async def readiness(request: web.Request) -> web.Response:
        report, portfolio = board.report, request.query.get("portfolio")
        if portfolio is not None and portfolio not in report.books:
            raise web.HTTPNotFound(text="there is no such portfolio\n")
        reasons = report.why_not_ready(portfolio)
        return web.Response(
            status=503 if reasons else 200, text="\n".join(reasons or ["ready"]) + "\n"
        )

    @routes.get("/api/v1/risk")
    async def risk(request: web.Request) -> web.Response:
        return json_response(documents.risk_document(board.report))

    @routes.get("/api/v1/alarms")
    async def alarms(request: web.Request) -> web.Response:
        report = board.report
        return json_response(
            alarms_document(report.snapshot.alarms, report.settings.alarms.false_alarms_per_year)
        )

    @routes.get("/api/v1/history")
    async def history(request: web.Request) -> web.Response:
        return json_response(board.history.document())

    @routes.get("/api/v1/openapi.json")
    async def description(request: web.Request) -> web.Response:
        return json_response(openapi.describe())

    app = web.Application(middlewares=[guard(board)], client_max_size=MOST_BODY_BYTES)
    app.add_routes([*routes, *Commands(board, push).routes()])
    return app
