"""How good a trial is for its ε, which lets trials at different budgets be compared."""

import numpy as np
import pandas as pd

from dashboards.view import View


def ranked_trials(view: View) -> pd.DataFrame:
    """The last epoch of each private trial that has ended, with `merit` from 0 to 1.

    Merit ranks how little the trial fell short of the front at its own ε. Those that diverged rank last.
    """
    finals = view.finals
    rows = finals[finals["epsilon"].notna() & finals["status"].isin(["complete", "pruned", "diverged"])]
    if view.front.empty:
        return rows.iloc[:0].assign(merit=np.empty(0))
    steps = np.searchsorted(view.front["epsilon"], rows["epsilon"], side="right") - 1
    attainable = view.front[view.metric.column].to_numpy()[np.maximum(steps, 0)]
    lead = view.metric.sign * (rows[view.metric.column] - attainable)
    return rows.assign(merit=lead.where(rows["status"] != "diverged").rank(pct=True, na_option="top"))
