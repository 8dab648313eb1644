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
        return blank(
            f"These {found.trials:,} trials show no clear difference in how much the settings matter."
        )
    bars = {
        "type": "bar",
        "orientation": "h",
        "x": [*found.shares.values(), *(0 for _ in found.unclear)],
        "y": [escaped(view.column(name).label) for name in (*found.shares, *found.unclear)],
        "width": 0.55,
        "marker": {"opacity": 0.7, "line": {"width": 0}},
        "text": [f"{share:.0%}" for share in found.shares.values()]
        + ["no clear difference"] * len(found.unclear),
        "textposition": "outside",
        "cliponaxis": False,
        "hoverinfo": "skip",
    }
    basis = f"Share of importance<br>{counted(found.trials, 'trial')}; out-of-bag R² = {found.explained:.2f}"
    x = titled(basis, tickformat=".0%", range=[0, max(found.shares.values()) * 1.15], fixedrange=True)
    y = {"type": "category", "autorange": "reversed", "fixedrange": True}
    return figure([bars], x, y, margin={"t": 10})
