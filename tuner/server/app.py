"""The Starlette application: its routes, access control and error responses."""

from pathlib import Path

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware, RequestResponseEndpoint
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response

from dashboards.page import problem_page
from trainables.errors import UserError
from tuner.reports.redaction import without_folders
from tuner.server import api, live
from tuner.server.access import Access
from tuner.server.catalog import Catalog, NotFound, Unreadable

_HEADERS = {
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}
_STATUSES: dict[type, int] = {NotFound: 404, Unreadable: 500}
_ADVICE = {404: "There is no such route.", 405: "This server is read-only. Use GET."}


def application(root: Path, access: Access) -> Starlette:
    async def guard(request: Request, answer: RequestResponseEndpoint) -> Response:
        response = access.intercept(request) or await answer(request)
        response.headers.update(_HEADERS)
        return response

    app = Starlette(
        routes=[*api.ROUTES, *live.ROUTES],
        middleware=[
            Middleware(BaseHTTPMiddleware, dispatch=guard),
            Middleware(GZipMiddleware, compresslevel=1),
        ],
        exception_handlers={UserError: _error_response, HTTPException: _error_response},
    )
    app.state.catalog = Catalog(root)
    return app


def _error_response(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        status, message = error.status_code, _ADVICE.get(error.status_code, error.detail)
    else:
        status, message = _STATUSES.get(type(error), 400), without_folders(str(error))
    if request.url.path.startswith(("/api/", "/page/")):
        return api.json_response({"error": message}, status)
    return HTMLResponse(problem_page(message), status)
