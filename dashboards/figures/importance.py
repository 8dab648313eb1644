"""Which settings matter at equal ε."""

from dashboards.figures.parts import Spec, blank, figure, titled
from dashboards.findings.importance import FEWEST_TRIALS
from dashboards.findings.importance import importance as measured
from dashboards.labels import counted, escaped
from dashboards.view import View


def importance(view: View) -> Spec:
    found = measured(view)
    if found.trials < FEWEST_TRIALS:
        return blank(f"This needs {FEWEST_TRIALS} private trials that have ended, and has {found.trials}.")
    if not found.shares:
        return blank(f"In these {found.trials:,} trials, no setting explains the scores at equal ε.")
    bars = {
        "type": "bar",
        "orientation": "h",
        "x": list(found.shares.values()),
        "y": [escaped(view.column(name).label) for name in found.shares],
        "width": 0.55,
        "marker": {"opacity": 0.7, "line": {"width": 0}},
        "texttemplate": "%{x:.0%}",
        "textposition": "outside",
        "cliponaxis": False,
        "hoverinfo": "skip",
    }
    basis = f"Share of importance<br>{counted(found.trials, 'trial')}; out-of-bag R² = {found.explained:.2f}"
    x = titled(basis, tickformat=".0%", range=[0, max(found.shares.values()) * 1.15], fixedrange=True)
    y = {"type": "category", "autorange": "reversed", "fixedrange": True}
    return figure([bars], x, y, margin={"t": 10})
