"""Everything that a page shows, as JSON. A saved page embeds it, and a live page fetches it again."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dashboards.answers import answers
from dashboards.figures.epochs import by_epoch, trial_frame
from dashboards.figures.front import front
from dashboards.figures.importance import importance
from dashboards.figures.parallel import parallel
from dashboards.figures.progress import progress
from dashboards.figures.settings import by_setting, setting_names
from dashboards.figures.timeline import timeline
from dashboards.fragments import fragments
from dashboards.rounding import shown_epsilon
from dashboards.trial_table import curves, trial_table
from dashboards.view import View


def contents(views: Sequence[View], *, live: bool) -> list[dict[str, Any]]:
    """A live page leaves out the curves of all trials, which are most of the bytes, and asks for one's."""
    views = with_unique_names(views)
    return [_sweep(view, views, live) for view in views]


def as_script_json(value: Any) -> str:
    """JSON that no text inside it can end a <script> with."""
    return json.dumps(value, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")


def with_unique_names(views: Sequence[View]) -> list[View]:
    names = [view.name for view in views]
    return [
        replace(view, name=f"{view.name} ({place})") if names.count(view.name) > 1 else view
        for place, view in enumerate(views, 1)
    ]


def opening_budget(view: View) -> float:
    """A round budget in the middle of the window, or else the least that buys anything."""
    low, high = view.span
    least = view.offers["epsilon"].iloc[0] if len(view.offers) else 0
    fitting = [budget for budget in view.budgets if max(low, least) <= budget <= high]
    return fitting[(len(fitting) - 1) // 2] if fitting else shown_epsilon(max(high, least))


def _sweep(view: View, views: Sequence[View], live: bool) -> dict[str, Any]:
    others = [other for other in views if other is not view]
    budget, longest = opening_budget(view), int(max(view.trials["epochs"], default=1))
    return {
        "name": view.name,
        "command": view.export_command,
        "delta": repr(view.delta),
        "metric": {
            "column": view.metric.column,
            "label": view.metric.label,
            "share": view.score.share,
            "decimals": view.score.decimals,
        },
        "budget": budget,
        "span": view.span,
        "has": {
            "trials": not view.trials.empty,
            "results": not view.results.empty,
            "front": not view.front.empty,
            "any-front": any(not each.front.empty for each in views),
        },
        "offers": answers(view),
        "classes": _classes(view),
        "fragments": fragments(view, views, live=live),
        "table": trial_table(view),
        "curves": None if live else curves(view),
        "frames": {name: trial_frame(view.column(name), longest) for name in view.page_curves},
        "panels": _panels(view, others, budget),
    }


def _panels(view: View, others: Sequence[View], opening: float) -> dict[str, Any]:
    """Each panel has tabs, and each tab its figures by the name of the file that they save as."""
    score = view.metric.column
    epochs = {
        f"ε ≤ {budget:g}": {
            f"{name}-by-epoch": spec for name, spec in by_epoch(view, view.page_curves, budget).items()
        }
        for budget in sorted({*view.budgets, opening})
    }
    settings = {
        view.column(setting).label: {
            f"{name}-by-{setting}": by_setting(view, setting, name) for name in (score, "epsilon")
        }
        for setting in setting_names(view)
    }

    def panel(tabs: dict[str, Any], first: str | None = None) -> dict[str, Any]:
        # Lists, since JavaScript reorders the keys of an object.
        listed = [{"name": name, "figures": list(figures.items())} for name, figures in tabs.items()]
        return {"tabs": listed, "first": first}

    return {
        "front": panel({"": {"front": front(view, others)}}),
        "epochs": panel(epochs, f"ε ≤ {opening:g}"),
        "settings": panel(settings),
        "matters": panel({"": {"importance": importance(view), "parallel-coordinates": parallel(view)}}),
        "progress": panel({"": progress(view, others)}),
        "timeline": panel({"": {"timeline": timeline(view)}}),
    }


def _classes(view: View) -> dict[str, Any]:
    held = view.validation.classes
    return {
        "names": [name for name, _ in held],
        "rows": [rows for _, rows in held],
        "absent": view.classes - len(held),
        "rowsPerPerson": view.validation.rows_per_person,
    }
