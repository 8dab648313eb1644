"""Whole HTML pages, with their scripts and styles inside."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from typing import Any

from dashboards.contents import as_script_json, contents
from dashboards.fit_contents import fit_contents
from dashboards.fit_view import FitView
from dashboards.fragments import templates
from dashboards.theme import FONT, LOOKS, PALETTES, template
from dashboards.view import View

_STYLES = ("base", "layout", "controls", "answer", "tables", "fit")
# They share one scope. Each may use the others' names once the last has started the page.
_DASHBOARD_SCRIPTS = (
    *("dom", "numbers", "scheme", "polling", "state", "queue", "chart", "panels"),
    *("front", "answer", "classes", "budget", "curves", "selection", "csv", "table", "dashboard"),
)
_FIT_SCRIPTS = ("dom", "scheme", "polling", "queue", "chart", "fit")
_INDEX_SCRIPTS = ("dom", "scheme", "polling", "index")


def saved_page(views: Sequence[View]) -> str:
    """One file that needs nothing else."""
    return _dashboard(views, {"sweeps": contents(views, live=False), "live": None})


def live_page(views: Sequence[View], shown: list[dict[str, Any]], version: str, ids: Sequence[str]) -> str:
    """A page that opens on the contents `shown`, and asks its server for any newer than `version`."""
    return _dashboard(views, {"sweeps": shown, "live": {"version": version, "ids": ids}})


def index_page(sweeps: Sequence[Mapping[str, Any]]) -> str:
    return _page("index.html", [_script(_INDEX_SCRIPTS)], live=True, title="Sweeps", sweeps=sweeps)


def index_rows(sweeps: Sequence[Mapping[str, Any]]) -> str:
    return templates().get_template("sweeps.html").render(sweeps=sweeps)


def selection_page(title: str, shown: Mapping[str, Any]) -> str:
    """The page of a private search, which has one result and nothing to plot."""
    return _page("selection.html", [], live=False, title=title, **shown)


def fit_page(view: FitView, live: Mapping[str, str] | None = None) -> str:
    """The page of a fit. With `live`, its `id` and `version`, the page asks its server for news."""
    shown = fit_contents(view)
    data = {"figure": shown["figure"], "live": live, "templates": {s: template(s) for s in PALETTES}}
    values = {"title": view.name, "fragments": shown["fragments"], "data": as_script_json(data)}
    return _page("fit.html", [_plotly(), _script(_FIT_SCRIPTS)], live=live is not None, **values)


def problem_page(message: str) -> str:
    return _page("problem.html", [], live=True, title="Cannot show this page", message=message)


def _dashboard(views: Sequence[View], data: dict[str, Any]) -> str:
    data |= {
        "templates": {scheme: template(scheme) for scheme in PALETTES},
        "looks": {method: look._asdict() for method, look in LOOKS.items()},
    }
    scripts, title = [_plotly(), _script(_DASHBOARD_SCRIPTS)], ", ".join(view.name for view in views)
    live = data["live"] is not None
    return _page("dashboard.html", scripts, live=live, title=title, data=as_script_json(data))


def _page(name: str, scripts: list[str], *, live: bool, **values: Any) -> str:
    # The browser itself then refuses any other script, and any request but to a live page's own server.
    allowed = " ".join(map(_digest, scripts)) or "'none'"
    policy = f"default-src 'none'; script-src {allowed}; style-src 'unsafe-inline'; img-src data: blob:"
    policy += "; base-uri 'none'; form-action 'self'"
    if live:
        policy += "; connect-src 'self'"
    styles = "\n".join(_static(f"{style}.css") for style in _STYLES)
    frame = {"policy": policy, "scripts": scripts, "styles": styles, "palettes": PALETTES, "font": FONT}
    text = templates().get_template(name).render(frame | values, live=live)
    # A folder's name can hold bytes that are not text.
    return text.encode(errors="replace").decode()


def _static(name: str) -> str:
    return (files("dashboards") / "static" / name).read_text(encoding="utf-8")


def _script(names: Sequence[str]) -> str:
    return '(() => {\n"use strict";\n' + "\n".join(_static(f"{name}.js") for name in names) + "})();"


@cache
def _plotly() -> str:
    from plotly.offline import get_plotlyjs  # slow to import

    # A browser reads line ends as \n before it checks the digest.
    return get_plotlyjs().replace("\r\n", "\n")


def _digest(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
