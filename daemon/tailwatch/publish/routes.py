"""The HTTP routes. Each reads the finished report, and computes no risk."""

import asyncio

import msgspec
from aiohttp import web

from tailwatch.publish import documents, metrics
from tailwatch.publish.alarm_documents import alarms_document
from tailwatch.publish.board import Board

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def encode(document: object) -> bytes:
    return msgspec.json.encode(document, enc_hook=float)  # the hook takes NumPy's scalars


def application(board: Board) -> web.Application:
    routes = web.RouteTableDef()

    @routes.get("/metrics")
    async def scrape(request: web.Request) -> web.Response:
        body = await asyncio.to_thread(metrics.render, board.report)
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})

    @routes.get("/healthz")
    async def health(request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    @routes.get("/readyz")
    async def readiness(request: web.Request) -> web.Response:
        report, portfolio = board.report, request.query.get("portfolio")
        if portfolio is not None and portfolio not in report.settings.portfolios:
            raise web.HTTPNotFound(text="there is no such portfolio\n")
        reasons = report.why_not_ready(portfolio)
        return web.Response(
            status=503 if reasons else 200, text="\n".join(reasons or ["ready"]) + "\n"
        )

    @routes.get("/api/v1/risk")
    async def risk(request: web.Request) -> web.Response:
        return _json(documents.risk_document(board.report))

    @routes.get("/api/v1/alarms")
    async def alarms(request: web.Request) -> web.Response:
        report = board.report
        return _json(
            alarms_document(report.snapshot.alarms, report.settings.alarms.false_alarms_per_year)
        )

    @routes.get("/api/v1/history")
    async def history(request: web.Request) -> web.Response:
        return _json(board.history.document())

    app = web.Application()
    app.add_routes(routes)
    return app


def _json(document: object) -> web.Response:
    return web.Response(
        body=encode(document),
        content_type="application/json",
        headers={"Cache-Control": "no-store"},
    )
