"""Receivers of events on loopback: small HTTP and SMTP servers, and the system's Alertmanager."""

import email
import email.policy
import json
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from aiosmtpd.controller import Controller

from streamrm.service.embedded.children import LOOPBACK, ChildServer, free_port
from tests.support.programs import require
from tests.support.servers import DEPLOY, Server


class Request(NamedTuple):
    path: str
    headers: dict
    body: bytes
    status: int
    time_s: float

    @property
    def json(self):
        return json.loads(self.body)


class Receiver:
    """Listens inside `with`, each time on the same port. `answer(body)` gives a status and headers."""

    def __init__(self, answer=lambda body: (204, {}), tls=None):
        self.answer, self.requests, self._tls = answer, [], tls
        self._holder = socket.socket()  # keeps the port from others, and refuses connections, while down
        self._holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._holder.bind((LOOPBACK, 0))
        self.port = self._holder.getsockname()[1]
        self.url = f"{'https' if tls else 'http'}://{LOOPBACK}:{self.port}/alerts"

    def __del__(self):
        self._holder.close()

    @property
    def accepted(self):
        return [request.json for request in self.requests if request.status < 300]

    def __enter__(self):
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                status, headers = receiver.answer(body)
                receiver.requests.append(
                    Request(self.path, dict(self.headers), body, status, time.monotonic())
                )
                self.send_response(status)
                for name, value in headers.items():
                    self.send_header(name, value)
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer((LOOPBACK, self.port), Handler)
        self._server.handle_error = lambda *_: None  # a sender that timed out has hung up
        if self._tls:
            # A handshake in the accepting thread would hang it, if the sender is stopped halfway.
            self._server.socket = self._tls.wrap_socket(
                self._server.socket, server_side=True, do_handshake_on_connect=False
            )
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


class Mailbox:
    """An SMTP server that listens inside `with`."""

    def __init__(self):
        self.messages, self._server = [], Controller(self, hostname=LOOPBACK, port=free_port())
        self.url = (
            f"mailto://{LOOPBACK}:{self._server.port}?smtp={LOOPBACK}&from=rm@example.org&to=duty@example.org"
        )

    async def handle_DATA(self, server, session, envelope):
        self.messages.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    def __enter__(self):
        self._server.start()
        return self

    def __exit__(self, *_):
        self._server.stop()


def alertmanager(folder, settings=DEPLOY / "alertmanager/alertmanager.yml"):
    """Under the shipped configuration, alone rather than in a cluster."""
    port = free_port()
    folder.mkdir(parents=True, exist_ok=True)
    command = [
        require("prometheus-alertmanager"),
        f"--config.file={settings}",
        f"--storage.path={folder}",
        f"--web.listen-address={LOOPBACK}:{port}",
        "--cluster.listen-address=",
    ]
    return Server("http", ChildServer("alertmanager", command, port, folder))


def webhook(receiver, more=""):
    """The text of a hook's table."""
    return f'type = "webhook"\nurl = "{receiver.url}"\n{more}'


def notify(receiver, more="", scheme="json"):
    return f'type = "notify"\nurl = "{receiver.url.replace("http", scheme)}"\n{more}'
