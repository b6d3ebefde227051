"""Serve the app with waitress, to this machine alone unless told otherwise."""

from __future__ import annotations

import contextlib
import ipaddress
import socket
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from flask import Flask, Response, abort, request
from waitress.server import create_server

import explorer
from dashboards.app import live
from dashboards.app.factory import create_app
from dashboards.app.jobs import UPLOAD_BYTES, Jobs

if TYPE_CHECKING:
    from dashboards.reports.render import Subject

# The browser itself refuses any request to another origin, and any other site's frame.
_POLICY = (
    "default-src 'self'; script-src 'self' 'unsafe-inline' 'unsafe-eval'; "
    "style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; font-src 'self' data:; "
    "frame-ancestors 'none'"
)


def is_loopback(host: str) -> bool:
    """Tell whether a name or an address means this machine alone."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _guard(server: Flask, loopback: bool) -> None:
    @server.before_request
    def check_host() -> None:
        # Another site can point its own name at 127.0.0.1, but cannot forge the Host header.
        host = ""
        with contextlib.suppress(ValueError):
            host = urlsplit(f"//{request.headers.get('Host', '')}").hostname or ""
        if loopback and not is_loopback(host):
            abort(403, "This dashboard answers only to 127.0.0.1 and localhost.")

    @server.after_request
    def confine(response: Response) -> Response:
        response.headers["Content-Security-Policy"] = _POLICY
        response.headers["Referrer-Policy"] = "no-referrer"
        return response


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        cause = "it is in use" if "in use" in str(error) else error.strerror
        raise explorer.InputError(
            f"Cannot serve on {host}, port {port}: {cause}. Choose another with --port or --host."
        ) from None


def serve(
    subject: Subject, host: str, port: int, ready: Callable[[str], None], folder: Path | None = None
) -> None:
    """Serve until interrupted, with any files in `folder`. `ready` is told the address."""
    with _listen(host, port) as listener, contextlib.closing(Jobs(folder)) as jobs:
        app, first = create_app(subject, jobs)
        _guard(app.server, is_loopback(host))

        def warm_up() -> None:
            with contextlib.suppress(explorer.ZthError):  # the page will show the reason
                live.answer(first, 0)

        threading.Thread(target=warm_up, daemon=True).start()
        server = create_server(
            app.server,
            sockets=[listener],
            threads=12,
            max_request_body_size=2 * UPLOAD_BYTES,
            channel_request_lookahead=1,  # so that a solve learns when its page has stopped waiting
        )
        ready(f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}")
        server.run()
