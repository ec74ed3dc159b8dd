"""The page's server. It answers only this machine's browser, and only with the link's token."""

import asyncio
import json
import secrets
import socket
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.types import ASGIApp, Receive, Scope, Send

from epiplume.errors import ComputationError, InputError
from epiplume.language.build import MAX_BYTES
from epiplume.present.explore.drawing import Question
from epiplume.present.explore.worker import Worker

LOOPBACK = "127.0.0.1"
MAX_BODY = 2 * MAX_BYTES
UPLOAD_SECONDS = 10
_STATIC = Path(__file__).with_name("static")
# Not from `mimetypes`: Windows may have scripts registered as plain text.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", "": "text/plain"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def listen(port: int) -> socket.socket:
    try:
        listener = socket.create_server((LOOPBACK, port))
    except OSError as error:
        reason = str(error.strerror).partition(" (")[0]
        raise InputError(
            f"cannot listen on port {port}: {reason}. Choose another --port."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or a frame waits for 40 ms
    return listener


def serve(listener: socket.socket, worker: Worker, browse: bool) -> None:
    """Until Ctrl-C."""
    with suppress(KeyboardInterrupt), serving(listener, worker) as (link, thread):
        print(f"The page is at {link}\nPress Ctrl-C to close it.", flush=True)
        if browse:
            threading.Thread(target=webbrowser.open, args=[link], daemon=True).start()
        while thread.is_alive():
            threading.Event().wait(0.2)
        raise ComputationError("the page's server has stopped")


@contextmanager
def serving(listener: socket.socket, worker: Worker) -> Iterator[tuple[str, threading.Thread]]:
    """On a thread, since a notebook's own event loop already runs on the main one."""
    token, port = secrets.token_urlsafe(24), listener.getsockname()[1]
    config = uvicorn.Config(
        _Guard(_application(worker, token), token, port),
        log_config=None,
        access_log=False,
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        limit_concurrency=64,
        timeout_graceful_shutdown=2,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=[[listener]], daemon=True)
    thread.start()
    try:
        yield f"http://{LOOPBACK}:{port}/{token}/", thread
    finally:
        server.should_exit = True
        worker.close()
        thread.join()


class _Guard:
    """Host stops a site that points its name here, and Origin one that has learnt the link."""

    def __init__(self, application: ASGIApp, token: str, port: int) -> None:
        self._application, self._token = application, token.encode()
        self._hosts = [name + f":{port}" * (port != 80) for name in (LOOPBACK, "localhost")]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._refusal(Request(scope))
        reply = PlainTextResponse(refusal, 403, _HEADERS) if refusal else self._application
        await reply(scope, receive, send)

    def _refusal(self, request: Request) -> str:
        if (host := request.headers.get("host")) not in self._hosts:
            return f"This page is served only as {self._hosts[0]}."
        if request.headers.get("origin", f"http://{host}") != f"http://{host}":
            return "Requests from other sites are refused."
        given = request.scope["path"].removeprefix("/").partition("/")[0]
        if not secrets.compare_digest(given.encode(errors="replace"), self._token):
            return "Open the whole link that `epiplume explore` printed. It is new at each start."
        return ""


def _application(worker: Worker, token: str) -> Starlette:
    setup = worker.setup
    start = {"text": setup.text, "file": setup.reader.source, "released": setup.released}

    async def draw(request: Request) -> Response:
        answer = await run_in_threadpool(worker.ask, _question(await _body(request)))
        return Response(answer, 200, _HEADERS, "application/json")

    async def stop(request: Request) -> Response:
        worker.interrupt()
        return Response(None, 204, _HEADERS)

    files = {x.relative_to(_STATIC).as_posix(): x for x in _STATIC.rglob("*") if x.is_file()}
    files[""] = files.pop("index.html")
    routes = [
        Route("/draw", draw, methods=["POST"]),
        Route("/stop", stop, methods=["POST"]),
        _fixed("start", json.dumps(start).encode(), "application/json"),
        *(
            _fixed(k, x.read_bytes(), _TYPES[x.suffix])
            for k, x in files.items()
            if x.suffix in _TYPES
        ),
    ]
    return Starlette(routes=[Mount(f"/{token}", routes=routes)])


def _fixed(path: str, content: bytes, kind: str) -> Route:
    """All that is served is read at the start, so no request names a file."""

    async def respond(request: Request) -> Response:
        return Response(content, 200, _HEADERS, kind)

    return Route(f"/{path}", respond)


async def _body(request: Request) -> bytes:
    too_large = HTTPException(413, "the model is past the limit of 1 MiB")
    if int(request.headers.get("content-length", 0)) > MAX_BODY:
        raise too_large
    body = bytearray()
    try:
        async with asyncio.timeout(UPLOAD_SECONDS):
            async for chunk in request.stream():
                if len(body := body + chunk) > MAX_BODY:
                    raise too_large
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408, "the request did not arrive in time") from None
    return bytes(body)


def _question(body: bytes) -> Question:
    def is_names(value: Any) -> bool:
        return isinstance(value, list) and all(isinstance(x, str) for x in value)

    with suppress(ValueError, TypeError, RecursionError):
        found = Question(**json.loads(body))
        lists = found.variables or [], found.scenarios or [], found.released
        if all(map(is_names, lists)) and found.table in (None, "forecast", "outcomes"):
            str.encode(found.text)  # refuses what is no text, and half of a character
            return found
    raise HTTPException(400, "the request is not one that the page makes")
