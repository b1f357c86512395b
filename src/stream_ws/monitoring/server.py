"""The HTTP routes: `/metrics`, `/healthz` and `/readyz`."""

import socket
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from wsgiref.simple_server import WSGIRequestHandler, make_server
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from prometheus_client import CollectorRegistry, ProcessCollector, make_wsgi_app
from prometheus_client.exposition import ThreadingWSGIServer

from stream_ws.errors import StreamWsError
from stream_ws.monitoring.metrics import MAX_POOLS, StatusCollector
from stream_ws.monitoring.status import Status


class _Handler(WSGIRequestHandler):
    timeout = 30  # A connection that stays silent for so many seconds is closed, which frees its thread.

    def log_message(self, *_: object, **__: object) -> None:
        """Log nothing, because scrapes and probes come every few seconds."""


class _Server(ThreadingWSGIServer):
    def handle_error(self, *_: object, **__: object) -> None:
        """Print no traceback when a caller hangs up, because it would break up the JSON log."""


class _IPv6Server(_Server):
    address_family = socket.AF_INET6


def routes(status: Status, max_pools: int = MAX_POOLS) -> WSGIApplication:
    """The application that answers the three routes. At most `max_pools` pools get series of their own."""
    registry = CollectorRegistry()
    registry.register(StatusCollector(status, max_pools))
    ProcessCollector(registry=registry)
    metrics: WSGIApplication = make_wsgi_app(registry)

    def app(request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        match request["PATH_INFO"]:
            case "/metrics":
                return metrics(request, respond)
            case "/healthz" if status.stuck:
                code, text = "503 Service Unavailable", "the worker's main loop is stuck"
            case "/readyz" if not status.ready:
                code, text = (
                    "503 Service Unavailable",
                    "the worker is joining its group, restoring, or waiting for Kafka",
                )
            case "/healthz" | "/readyz":
                code, text = "200 OK", "ok"
            case _:
                code, text = "404 Not Found", "try /metrics, /healthz or /readyz"
        respond(code, [("Content-Type", "text/plain")])
        return [f"{text}\n".encode()]

    return app


@contextmanager
def serving(status: Status, host: str, port: int, max_pools: int = MAX_POOLS) -> Iterator[int]:
    """Serve the routes from a background thread. Yields the port, which the system picks if `port` is 0."""
    server_class = _IPv6Server if ":" in host else _Server
    try:
        server = make_server(host, port, routes(status, max_pools), server_class, _Handler)
    except (OSError, TypeError) as error:  # A host name that cannot be encoded raises TypeError.
        cause = getattr(error, "strerror", None) or error
        raise StreamWsError(
            f"cannot serve metrics on {host}:{port}: {cause}; see --metrics-host and --metrics-port (0 picks a port)"
        ) from error
    threading.Thread(target=server.serve_forever, args=(0.1,), name="http", daemon=True).start()
    try:
        yield server.server_port
    finally:
        server.shutdown()
        server.server_close()
