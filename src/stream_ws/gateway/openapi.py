"""Joins msgspec's types to FastAPI, which knows only Pydantic's: for encoding answers, and for describing them."""

from typing import Any

import msgspec
from fastapi import FastAPI
from starlette.responses import Response

from stream_ws.gateway import bodies
from stream_ws.gateway.problems import ProblemBody
from stream_ws.scheduling.decisions import Decision

_REFERENCE = "#/components/schemas/{name}"
_TYPES = (
    ProblemBody,
    Decision,
    bodies.Arrival,
    bodies.ClientAnswer,
    bodies.ClientList,
    bodies.Health,
    bodies.Overview,
    bodies.PoolAnswer,
    bodies.PoolList,
    bodies.SlotAnswer,
)
_GUARDED = {
    401: "The token is missing or wrong.",
    403: "The gateway has no token, and the request comes from another site's page.",
    422: "The request is malformed, or passes one of the limits on events.",
    503: "The gateway is at one of its limits, or is out of touch with Kafka.",
}


def answer(body: object) -> Response:
    return Response(msgspec.json.encode(body), media_type="application/json")


def content_of(kind: object) -> dict[str, Any]:
    (schema,), _ = msgspec.json.schema_components([kind], ref_template=_REFERENCE)
    return {"application/json": {"schema": schema}}


def responses(kind: object, problems: dict[int, str], guarded: bool = True) -> dict[int | str, dict[str, Any]]:
    """A route's `responses`: the type of its success, and the meaning of each other status."""
    described: dict[int | str, dict[str, Any]] = {200: {"content": content_of(kind)}} if kind else {}
    for status, meaning in sorted({**(_GUARDED if guarded else {}), **problems}.items()):
        described[status] = {"description": meaning, "content": content_of(ProblemBody)}
    return described


def describe(app: FastAPI) -> dict[str, Any]:
    """FastAPI's description of the routes, with the schemas that they refer to and the token that they need."""
    description = app.openapi()
    _, schemas = msgspec.json.schema_components(_TYPES, ref_template=_REFERENCE)
    description["components"] = {"schemas": schemas, "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}}
    for operations in description["paths"].values():
        for operation in operations.values():
            if "401" in operation["responses"]:
                operation["security"] = [{"token": []}, {}]
    return description
