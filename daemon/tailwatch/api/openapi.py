"""The API's OpenAPI description, made from the same types that the routes encode."""

import msgspec

from tailwatch.api.alarm_documents import AlarmsDocument
from tailwatch.api.commands import WhatIfRequest
from tailwatch.api.documents import HedgesDocument, RiskDocument
from tailwatch.api.explain import ExplainDocument
from tailwatch.api.past import PastDocument
from tailwatch.api.record_routes import EXPLAIN_NEEDS, MOST_EVENTS, USUAL_EVENTS, EventsDocument
from tailwatch.api.what_if_documents import WhatIfDocument
from tailwatch.metrics.samples import VERSION
from tailwatch.report.history import HistoryDocument
from tailwatch.report.proposals import ProposalData
from tailwatch.settings.books import PushedBook

_A_TIME = "The market's time, in ISO 8601."
# Each has its summary, its type, and its parameters.
_DOCUMENTS: dict[str, tuple[str, type, dict[str, str]]] = {
    "risk": ("The latest figures", RiskDocument, {}),
    "alarms": ("Incidents, and each detector's level", AlarmsDocument, {}),
    "hedges": ("Tailwatch's own hedges, and each proposal's life", HedgesDocument, {}),
    "history": ("Recent forecasts, and their outcomes", HistoryDocument, {}),
    "past": (
        "What was shown at a moment, and whether it was right",
        PastDocument,
        {"time": f"{_A_TIME} By default, now."},
    ),
    "events": (
        "The record of events",
        EventsDocument,
        {
            "since": _A_TIME,
            "until": f"{_A_TIME} It is not included.",
            "portfolio": "Only this one's.",
            "kind": "Only this kind.",
            "limit": f"Only so many of the latest: {USUAL_EVENTS}, or up to {MOST_EVENTS}.",
        },
    ),
    "explain": (
        "Why VaR has moved",
        ExplainDocument,
        {
            "portfolio": "It is needed.",
            "since": f"{_A_TIME} It is needed.",
            "horizon": "By default, the nearest to an hour.",
        },
    ),
}
_REQUIRED = {"explain": EXPLAIN_NEEDS}


def describe() -> dict[str, object]:
    types = [*(kind for _, kind, _ in _DOCUMENTS.values()), WhatIfDocument, ProposalData]
    references, schemas = msgspec.json.schema_components(
        types, ref_template="#/components/schemas/{name}"
    )
    paths = {
        "/": _get("The status page", "text/html", {200: "The page."}),
        "/metrics": _get("Prometheus metrics", "text/plain", {200: "The text exposition format."}),
        "/healthz": _get(
            "Whether the process works", "text/plain", {200: "It does.", 503: "It has hung."}
        ),
        "/readyz": _get(
            "Whether risk is published and fresh",
            "text/plain",
            {200: "It is.", 503: "The reasons, one a line.", 404: "There is no such portfolio."},
            parameters=_query({"portfolio": "Judge only this one."}),
        ),
        "/api/v1/openapi.json": _get(
            "This description", "application/json", {200: "OK"}, {"type": "object"}
        ),
    } | {
        f"/api/v1/{name}": _get(
            summary,
            "application/json",
            {200: "OK"},
            schema,
            parameters=_query(parameters, _REQUIRED.get(name, ())),
        )
        for (name, (summary, _, parameters)), schema in zip(
            _DOCUMENTS.items(), references, strict=False
        )
    }
    for body in (PushedBook, WhatIfRequest):
        schema = body.model_json_schema(ref_template="#/components/schemas/{model}")
        schemas |= schema.pop("$defs") | {body.__name__: schema}
    name = {"name": "name", "in": "path", "required": True, "schema": {"type": "string"}}
    guarded = {"parameters": [name], "security": [{"token": []}]}
    forbidden = {401: "The token is wrong.", 403: "Writes are off."}
    refusals = {
        400: "The body is wrong.",
        **forbidden,
        409: "It follows a file or an account, or another shard serves it.",
    }
    put = _with_body("Replace a portfolio's positions", PushedBook, {"type": "object"}, refusals)
    refusals = {**forbidden, 404: "No book of this name has been pushed."}
    delete = _operation("Remove a pushed book", {"type": "object"}, refusals)
    paths["/api/v1/portfolios/{name}"] = {"put": put | guarded, "delete": delete | guarded}
    refusals = {
        400: "The body is wrong.",
        404: "There is no such portfolio.",
        422: "A symbol has neither a model nor a price, or an option has expired.",
        429: "Too many are waiting.",
        503: "A pushed book is not valued yet.",
    }
    paths["/api/v1/what-if"] = {
        "post": _with_body(
            "A verdict on trades, and risk before and after them",
            WhatIfRequest,
            references[-2],
            refusals,
        )
    }
    components = {
        "schemas": schemas,
        "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "Tailwatch", "version": VERSION},
        "paths": paths,
        "components": components,
    }


def _query(parameters: dict[str, str], required: tuple[str, ...] = ()) -> list[object]:
    return [
        {
            "name": name,
            "in": "query",
            "description": text,
            "required": name in required,
            "schema": {"type": "string"},
        }
        for name, text in parameters.items()
    ]


def _with_body(
    summary: str, body: type, result: object, refusals: dict[int, str]
) -> dict[str, object]:
    schema = {"$ref": f"#/components/schemas/{body.__name__}"}
    return _operation(summary, result, refusals) | {"requestBody": _json(schema)}


def _operation(summary: str, result: object, refusals: dict[int, str]) -> dict[str, object]:
    error = _json({"type": "object", "properties": {"error": {"type": "string"}}})
    responses = {str(status): {"description": text} | error for status, text in refusals.items()}
    return {
        "summary": summary,
        "responses": {"200": {"description": "OK"} | _json(result)} | responses,
    }


def _json(schema: object) -> dict[str, object]:
    return {"content": {"application/json": {"schema": schema}}}


def _get(
    summary: str, media: str, statuses: dict[int, str], schema: object = None, **more: object
) -> dict[str, object]:
    content = {media: {"schema": schema or {"type": "string"}}}
    responses = {
        str(status): {"description": text, "content": content} for status, text in statuses.items()
    }
    return {"get": {"summary": summary, "responses": responses, **more}}
