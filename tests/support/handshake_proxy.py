"""A proxy in front of a test's own broker, which can drop connections in the middle of their SASL handshakes."""

import socket
import threading
from contextlib import suppress

from stream_ws.local.broker import HOST

_SASL_AUTHENTICATE = 36  # This is the request's number in Kafka's protocol.


class HandshakeProxy:
    def __init__(self, broker_port):
        self.dropped = 0
        self._dropping = False
        self._broker_port = broker_port
        self._listener = socket.create_server((HOST, 0))
        self.port = self._listener.getsockname()[1]
        self._sockets = []

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        _hang_up(self._listener, *self._sockets)

    def start_dropping(self):
        """Cut every connection, and from now on each new one when it sends its credentials."""
        self._dropping = True
        _hang_up(*self._sockets)

    def stop_dropping(self):
        self._dropping = False

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                broker = socket.create_connection((HOST, self._broker_port))
                self._sockets += [client, broker]
                threading.Thread(target=self._relay, args=(client, broker, True), daemon=True).start()
                threading.Thread(target=self._relay, args=(broker, client, False), daemon=True).start()

    def _relay(self, source, target, carries_requests):
        """Each message is its length in four bytes, and then its body. A request's body starts with its number."""
        with suppress(OSError), source.makefile("rb") as stream:
            while length := stream.read(4):
                body = stream.read(int.from_bytes(length))
                if carries_requests and self._dropping and int.from_bytes(body[:2]) == _SASL_AUTHENTICATE:
                    self.dropped += 1
                    break
                target.sendall(length + body)
        _hang_up(source, target)


def _hang_up(*sockets):
    for connection in sockets:
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)
        connection.close()
