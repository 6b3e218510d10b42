"""Hands files that are in memory to this machine's browsers. It takes nothing in, and reads no folder."""

import socket
import sys
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import PurePosixPath
from socketserver import ThreadingTCPServer
from typing import Any

from echocfb.errors import EchoCfbError

LOOPBACK = "127.0.0.1"
# Not from `mimetypes`: on Windows the registry may call a script plain text, which browsers refuse to run.
_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
    ".wasm": "application/wasm",
    ".wav": "audio/wav",
}
# So the browser itself keeps the page from reaching any other address.
_POLICY = "default-src 'self'; script-src 'self' 'wasm-unsafe-eval'; media-src blob:; frame-ancestors 'none'"


class DemoServer(ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # There it would share a port that is in use.
    request_queue_size = socket.SOMAXCONN

    def __init__(self, port: int) -> None:
        """Port 0 is any free one."""
        self.files: dict[str, bytes] = {}
        try:
            super().__init__((LOOPBACK, port), _Handler)
        except OSError as error:
            raise EchoCfbError(
                f"cannot serve on port {port}: {error.strerror}; give another --port"
            ) from error

    @property
    def url(self) -> str:
        return f"http://{LOOPBACK}:{self.server_address[1]}/"


class _Handler(BaseHTTPRequestHandler):
    server: DemoServer

    def handle(self) -> None:
        with suppress(ConnectionError):  # The visitor left.
            super().handle()

    def do_GET(self) -> None:
        name = self.path.partition("?")[0].removeprefix("/") or "index.html"
        if (content := self.server.files.get(name)) is None:
            self.send_error(HTTPStatus.NOT_FOUND)
            return
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", _TYPES.get(PurePosixPath(name).suffix, "text/plain"))
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("Cache-Control", "no-store")  # The next run may have other settings.
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(content)

    do_HEAD = do_GET

    def log_message(self, format: str, *arguments: Any) -> None:
        pass
