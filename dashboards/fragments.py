"""The parts of a page that are prose and small tables. Jinja escapes whatever users wrote."""

from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache

import jinja2

from dashboards import labels, thinning
from dashboards.answers import verdict_on_methods
from dashboards.figures.parallel import MOST_LINES
from dashboards.findings.edges import edges
from dashboards.findings.estimates import has_errors
from dashboards.findings.failures import failures
from dashboards.findings.mismatches import mismatches
from dashboards.findings.standings import standings
from dashboards.theme import LOOKS
from dashboards.view import View

_NAMES = (
    "heading",
    "notices",
    "total",
    "intervals",
    "thinning",
    "sampling",
    "standings",
    "edges",
    "failures",
)


@cache
def templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dashboards"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"looks": LOOKS, "counted": labels.counted}
    return environment


def fragments(view: View, views: Sequence[View], *, live: bool) -> dict[str, str]:
    """HTML, by the name of the place in the page that it fills."""
    searched = view.trials[view.trials["repeat_of"].isna()]
    table = standings(view)
    facts = {
        "view": view,
        "live": live,
        "updated": f"{datetime.fromtimestamp(view.updated, UTC):%Y-%m-%d %H:%M} UTC" if view.updated else "",
        "searched": len(searched),
        "statuses": searched["status"].value_counts().to_dict(),
        "mismatches": mismatches(views),
        "dominated": len(view.points) - sum(map(len, view.method_fronts.values())),
        "most": {"points": thinning.MOST_POINTS, "trials": thinning.MOST_TRIALS, "lines": MOST_LINES},
        "has_errors": has_errors(view),
        "standings": table,
        "verdict": verdict_on_methods(view, table),
        "edges": edges(view),
        "failures": failures(view),
    }
    return {name: templates().get_template(f"{name}.html").render(facts).strip() for name in _NAMES}
