"""The HTML pages, and the routes under /page that they poll. Those are not public, and may change."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route

from dashboards import page
from dashboards.contents import as_script_json, contents
from dashboards.fit_contents import fit_contents
from dashboards.trial_table import curves
from dashboards.view import View
from tuner.reports import private_search
from tuner.server import queries
from tuner.server.api import json_response, summaries


def index(request: Request) -> Response:
    return HTMLResponse(page.index_page(summaries(queries.catalog(request))))


def index_rows(request: Request) -> Response:
    return json_response({"html": page.index_rows(summaries(queries.catalog(request)))})


def view(request: Request) -> Response:
    if len(queries.sweep_ids(request)) == 1:
        with queries.sweep(request).current() as records:
            if records.private:
                return HTMLResponse(private_search.page(records))
            is_fit = records.budgeted
        if is_fit:
            version, fit = queries.sweep(request).fit_snapshot()
            return HTMLResponse(page.fit_page(fit, {"id": queries.sweep_ids(request)[0], "version": version}))
    version, views = _snapshots(request)
    return HTMLResponse(page.live_page(views, _contents(views), version, queries.sweep_ids(request)))


def changed_contents(request: Request) -> Response:
    version, views = _snapshots(request)
    if version == request.query_params.get("since"):
        return Response(status_code=204)
    body = as_script_json({"version": version, "sweeps": _contents(views)})
    return Response(body, media_type="application/json")


def changed_fit(request: Request) -> Response:
    if queries.sweep(request).version() == request.query_params.get("since"):
        return Response(status_code=204)
    version, fit = queries.sweep(request).fit_snapshot()
    return Response(as_script_json({"version": version, **fit_contents(fit)}), media_type="application/json")


def trial_curves(request: Request) -> Response:
    _, snapshot = queries.sweep(request).snapshot()
    return json_response(curves(snapshot, queries.whole(request, "trial") or 0))


def _snapshots(request: Request) -> tuple[str, tuple[View, ...]]:
    taken = [queries.catalog(request)[name].snapshot() for name in queries.sweep_ids(request)]
    return "-".join(version for version, _ in taken), tuple(snapshot for _, snapshot in taken)


@lru_cache(maxsize=2)
def _contents(views: Sequence[View]) -> list[dict[str, Any]]:
    """Several readers of one sweep share the work."""
    return contents(views, live=True)


ROUTES = [
    Route("/", index),
    Route("/view", view),
    Route("/page/sweeps", index_rows),
    Route("/page/contents", changed_contents),
    Route("/page/fit", changed_fit),
    Route("/page/curves", trial_curves),
]
