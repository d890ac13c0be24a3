"""The page's files, and the two questions that it keeps asking. Nothing is kept for a viewer between them."""

import time
from collections.abc import Callable
from functools import lru_cache
from importlib.resources import files

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from posl.watch.access import Access
from posl.watch.views import Choice, View, patient_view, status_view, ward_view
from posl.watch.ward import STATES, Link, Ranked, Ward

_HEALTH_PATH = "/healthz"
_RANKINGS_A_SECOND = 4
_MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'",
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Server": "posl",
    "X-Content-Type-Options": "nosniff",
}


def make_app(ward: Ward, link: Callable[[], Link], access: Access) -> web.Application:
    page_files = {each.name: each.read_bytes() for each in files("posl.watch").joinpath("page").iterdir()}

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            if request.path != _HEALTH_PATH:
                _check(request, access)
            response = await handler(request)
        except web.HTTPException as refusal:
            response = web.Response(status=refusal.status, body=refusal.body, headers=refusal.headers)
        response.headers.update(_HEADERS)
        response.force_close()  # So that the server can give every connection a short life.
        return response

    @lru_cache(maxsize=1)
    def ranking(_tick: int) -> list[Ranked]:
        """The costly part of an answer, which viewers share."""
        return ward.ranked(time.time())

    @lru_cache(maxsize=1)
    def status(_tick: int) -> View:
        return status_view(ward, time.time())

    def answer(view: View) -> web.Response:
        body = msgspec.json.encode({"link": link()} | status(_tick()) | view)
        return web.Response(body=body, content_type="application/json")

    async def show_ward(request: web.Request) -> web.Response:
        return answer({"ward": ward_view(ward, ranking(_tick()), _choice(request), time.time())})

    async def show_patient(request: web.Request) -> web.Response:
        subject, target = request.query.get("id", ""), request.query.get("target")
        return answer({"patient": patient_view(ward, subject, time.time(), target)})

    async def show_file(request: web.Request) -> web.Response:
        name = request.match_info["name"] or "index.html"
        media_type = _MEDIA_TYPES.get(name.rpartition(".")[2])
        if name not in page_files or media_type is None:
            raise web.HTTPNotFound
        return web.Response(body=page_files[name], content_type=media_type, charset="utf-8")

    async def show_health(_: web.Request) -> web.Response:
        """Well even without Kafka, since the page must stay up to say so."""
        return web.Response(text=link())

    app = web.Application(middlewares=[guard])
    app.router.add_get("/api/ward", show_ward)
    app.router.add_get("/api/patient", show_patient)
    app.router.add_get(_HEALTH_PATH, show_health)
    app.router.add_get("/{name:[^/]*}", show_file)
    return app


def _tick() -> int:
    return int(time.monotonic() * _RANKINGS_A_SECOND)


def _check(request: web.Request, access: Access) -> None:
    if not access.knows_host(request.headers.get("Host", "")):
        raise web.HTTPMisdirectedRequest(text="The page is not served under this name. Add it with --allow-host.")
    if not access.admits(request.headers.get("Authorization", "")):
        raise web.HTTPUnauthorized(headers={"WWW-Authenticate": 'Basic realm="posl", charset="UTF-8"'})


def _choice(request: web.Request) -> Choice:
    state, page = request.query.get("state"), request.query.get("page", "0")
    if state is not None and state not in STATES:
        raise web.HTTPBadRequest(text=f"`state` must be one of {', '.join(STATES)}.")
    if not page.isdecimal() or len(page) > 6:
        raise web.HTTPBadRequest(text="`page` must be a whole number under a million.")
    return Choice(request.query.get("unit"), state, request.query.get("find", "").strip(), int(page))
