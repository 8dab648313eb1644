"""Version 1 of the JSON API. Later releases may add routes and fields to it, and change none."""

from typing import Any

import pandas as pd
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from trainables.errors import UserError
from tuner.reports.export import config_of, planned_statement
from tuner.reports.formats import as_csv, as_json, as_records
from tuner.reports.redaction import publishable, without_folders
from tuner.results.records import Records
from tuner.server import queries
from tuner.server.catalog import Catalog, NotFound, Unreadable
from tuner.sweep import Sweep


def json_response(value: Any, status: int = 200) -> Response:
    return Response(as_json(value), status, media_type="application/json")


def summaries(catalog: Catalog) -> list[dict[str, Any]]:
    """One damaged sweep does not hide the others."""
    found = []
    for name in catalog.ids():
        try:
            with catalog[name].current() as records:
                found.append({"id": name, **_summary(records), "error": None})
        except Unreadable as error:
            found.append({"id": name, "state": "unreadable", "error": without_folders(str(error))})
        except NotFound:  # deleted since it was listed
            continue
    return found


def _summary(records: Records) -> dict[str, Any]:
    sweep, history = records.manifest.sweep, records.history
    return {
        "name": sweep.title,
        "state": records.state.name,
        "dataset": sweep.dataset.title,
        "metric": sweep.metric,
        "delta": sweep.delta,
        "methods": list(records.manifest.space.methods),
        "trials": None if records.private else sum(not trial.final for trial in history.searched),
        "updated": None if records.budgeted else history.updated or None,
        "search": sweep.search,
        "total_epsilon": sweep.window[1] if records.budgeted else None,
        "warnings": records.warnings,
    }


def sweeps(request: Request) -> Response:
    queries.only(request)
    return json_response(summaries(queries.catalog(request)))


def results(request: Request) -> Response:
    queries.only(request, "sweep", "repeats", "offset", "limit", "format")
    repeats = queries.choice(request, "repeats", ["false", "true"]) == "true"
    offset, limit = queries.whole(request, "offset"), queries.whole(request, "limit")
    with queries.sweep(request).current() as records:
        rows = records.repeats if repeats else records.results
        page = records.with_warnings(rows.iloc[offset:].iloc[:limit])
    response = _table(request, page)
    response.headers["X-Total-Count"] = str(len(rows))
    return response


def front(request: Request) -> Response:
    queries.only(request, "sweep", "method", "format")
    with queries.sweep(request).current() as records:
        rows = Sweep(records).front(request.query_params.get("method"))
    return _table(request, rows)


def export(request: Request) -> Response:
    queries.only(request, "sweep", "epsilon", "format")
    budget, as_yaml = queries.budget(request), queries.choice(request, "format", ["json", "yaml"]) == "yaml"
    with queries.sweep(request).current() as records:
        try:
            offer = records.offer(budget)
        except UserError as error:
            raise NotFound(str(error)) if budget > 0 else error from None
        config, row = config_of(records, offer), records.offers.loc[[offer.name]]
        if as_yaml:
            return Response(config, media_type="application/yaml")
        statement = planned_statement(records, offer)
    return json_response({"row": as_records(publishable(row))[0], "config": config, "statement": statement})


def _table(request: Request, rows: pd.DataFrame) -> Response:
    if queries.choice(request, "format", ["json", "csv"]) == "csv":
        return Response(as_csv(publishable(rows)), media_type="text/csv")
    return json_response(publishable(rows))


ROUTES = [Route(f"/api/v1/{answer.__name__}", answer) for answer in (sweeps, results, front, export)]
