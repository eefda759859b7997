"""The HTTP routes. Each reads the finished report, and computes no risk."""

from collections.abc import Callable
from importlib import resources
from pathlib import PurePath
from typing import TypeVar

from aiohttp import web

from tailwatch.api import documents, openapi
from tailwatch.api.alarm_documents import AlarmsDocument, alarms_document
from tailwatch.api.commands import AskChains, Commands
from tailwatch.api.guard import MOST_BODY_BYTES, guard
from tailwatch.api.responses import encoded_response
from tailwatch.api.throttle import SharedReply, ThrottledThread
from tailwatch.books.registry import BookRegistry
from tailwatch.core.encoding import encode
from tailwatch.core.sources import label_replies
from tailwatch.market.order_books import OrderBooks
from tailwatch.metrics import exposition
from tailwatch.report.latest import LatestReport
from tailwatch.report.readiness import why_not_ready
from tailwatch.report.report import Report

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
# Seconds. A garbage collection that falls within one scrape must not hold up the next.
_LONGEST_SCRAPE_REST = 0.25

_T = TypeVar("_T")


def application(
    latest: LatestReport, books: BookRegistry, ask_chains: AskChains, order_books: OrderBooks
) -> web.Application:
    routes = web.RouteTableDef()
    # Scrapes have a thread of their own, so that no other request is ever ahead of one.
    scrapes = ThrottledThread("scrape", _LONGEST_SCRAPE_REST)
    metrics = SharedReply(scrapes, latest.current, exposition.Renderer().scrape)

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
        return web.Response(body=await metrics.body(), headers={"Content-Type": _METRICS_TYPE})

    @routes.get("/healthz")
    async def health(request: web.Request) -> web.Response:
        if latest.report.age > _HUNG_AFTER:
            return web.Response(status=503, text=f"hung for {latest.report.age:.0f} s\n")
        return web.Response(text="ok\n")

    @routes.get("/readyz")
    async def readiness(request: web.Request) -> web.Response:
        report, portfolio = latest.current(), request.query.get("portfolio")
        if portfolio is not None and portfolio not in report.books:
            raise web.HTTPNotFound(text="there is no such portfolio\n")
        reasons = why_not_ready(report, portfolio)
        return web.Response(
            status=503 if reasons else 200, text="\n".join(reasons or ["ready"]) + "\n"
        )

    thread = ThrottledThread("documents")

    def add_document(name: str, read: Callable[[], _T], build: Callable[[_T], object]) -> None:
        reply = SharedReply(thread, read, lambda value: encode(build(value)))

        @routes.get(f"/api/v1/{name}")
        async def document(request: web.Request) -> web.Response:
            return encoded_response(await reply.body())

    add_document("risk", latest.current, lambda report: report.guarded(documents.risk_document))
    add_document("alarms", latest.current, _alarms_document)
    add_document("hedges", latest.current, documents.hedges_document)
    add_document("history", latest.history.document, lambda history: history)
    description = encode(openapi.describe())

    @routes.get("/api/v1/openapi.json")
    async def describe(request: web.Request) -> web.Response:
        return encoded_response(description)

    app = web.Application(middlewares=[guard(latest)], client_max_size=MOST_BODY_BYTES)
    label_replies(app, lambda: latest.report.source)
    app.add_routes([*routes, *Commands(latest, books, ask_chains, order_books).routes()])
    return app


def _alarms_document(report: Report) -> AlarmsDocument:
    return alarms_document(report.snapshot.alarms, report.settings.alarms.false_alarms_per_year)
