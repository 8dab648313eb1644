"""What a fit's page shows: its figure, and the HTML around it."""

import math
from typing import Any

from dashboards.figures.noisy_scores import noisy_scores
from dashboards.fit_view import FitView
from dashboards.fragments import templates
from dashboards.rounding import shown_epsilon

_FRAGMENTS = ("opening", "caption", "budget", "runs", "survey")
_STAGES = {"survey": "Survey", "trial": "Trials", "score": "Scores", "model": "Model"}
_LEAST_SHOWN = 5e-4  # of the budget: a smaller remainder is rounding


def fit_contents(view: FitView) -> dict[str, Any]:
    stages = [
        {"name": name, "title": title, "charges": charges, "share": math.fsum(c.share for c in charges)}
        for name, title in _STAGES.items()
        if (charges := [charge for charge in view.charges if charge.stage == name])
    ]
    left = 1 - math.fsum(charge.share for charge in view.charges)
    facts = {
        "view": view,
        "stages": stages,
        "left": left if left >= _LEAST_SHOWN else 0,
        "shown_epsilon": shown_epsilon,
    }
    html = {name: templates().get_template(f"fit_{name}.html").render(facts).strip() for name in _FRAGMENTS}
    return {"fragments": html, "figure": noisy_scores(view)}
