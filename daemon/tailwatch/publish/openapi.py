"""The API's OpenAPI description, made from the same types that the routes encode."""

import msgspec

from tailwatch.publish.alarm_documents import AlarmsDocument
from tailwatch.publish.documents import RiskDocument
from tailwatch.publish.history import HistoryDocument
from tailwatch.publish.metrics import VERSION

_DOCUMENTS = {
    "/api/v1/risk": ("The latest figures", RiskDocument),
    "/api/v1/alarms": ("Incidents, and each detector's level", AlarmsDocument),
    "/api/v1/history": ("Recent forecasts, and their outcomes", HistoryDocument),
}


def describe() -> dict[str, object]:
    types = [kind for _, kind in _DOCUMENTS.values()]
    references, schemas = msgspec.json.schema_components(
        types, ref_template="#/components/schemas/{name}"
    )
    portfolio = {
        "name": "portfolio",
        "in": "query",
        "description": "Judge only this one.",
        "schema": {"type": "string"},
    }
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
            parameters=[portfolio],
        ),
        "/api/v1/openapi.json": _get(
            "This description", "application/json", {200: "OK"}, {"type": "object"}
        ),
    } | {
        path: _get(summary, "application/json", {200: "OK"}, reference)
        for (path, (summary, _)), reference in zip(_DOCUMENTS.items(), references, strict=True)
    }
    info = {"title": "Tailwatch", "version": VERSION}
    return {"openapi": "3.1.0", "info": info, "paths": paths, "components": {"schemas": schemas}}


def _get(
    summary: str, media: str, statuses: dict[int, str], schema: object = None, **more: object
) -> dict[str, object]:
    content = {media: {"schema": schema or {"type": "string"}}}
    responses = {
        str(status): {"description": text, "content": content} for status, text in statuses.items()
    }
    return {"get": {"summary": summary, "responses": responses, **more}}
