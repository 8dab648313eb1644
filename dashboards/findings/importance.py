"""Which settings matter at equal ε: Breiman's out-of-bag permutation importance, from a random forest.

The forest predicts a trial's merit, and is also told its ε, so that no setting gets credit for moving ε.
σ is left out: at a given ε, the other settings determine it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dashboards.thinning import thinned
from dashboards.view import View

FEWEST_TRIALS = 10
_MOST_TRIALS = 2000
_TREES = 60
# A forest that explains less of the variance than this has found only noise.
_LEAST_EXPLAINED = 0.1


@dataclass(frozen=True)
class Importance:
    shares: dict[str, float]  # they add up to 1, largest first; empty if the trials cannot tell
    trials: int
    explained: float = 0.0  # R² on the trials that each tree did not see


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


def importance(view: View) -> Importance:
    rows = thinned(ranked_trials(view), _MOST_TRIALS)
    names = [s.name for s in view.settings if s.name != "sigma" and rows[s.name].nunique() > 1]
    if len(rows) < FEWEST_TRIALS or not names or rows["merit"].nunique() == 1:
        return Importance({}, len(rows))
    from sklearn.ensemble import RandomForestRegressor  # slow to import

    features = np.column_stack([_ranks(rows[name]) for name in [*names, "epsilon"]]).astype(np.float32)
    merit = rows["merit"].to_numpy()
    forest = RandomForestRegressor(_TREES, min_samples_leaf=2, max_depth=8, random_state=0)
    forest.fit(features, merit)

    random = np.random.default_rng(0)
    added_error, predictions, votes = np.zeros(len(names)), np.zeros(len(rows)), np.zeros(len(rows))
    for tree, seen in zip(forest.estimators_, forest.estimators_samples_, strict=True):
        unseen = np.setdiff1d(np.arange(len(rows)), seen)
        if not len(unseen):
            continue
        # The last copy stays as it is, and each of the others has one setting scrambled.
        copies = np.tile(features[unseen], (len(names) + 1, 1, 1))
        for column in range(len(names)):
            copies[column, :, column] = random.choice(features[:, column], len(unseen))
        predicted = tree.predict(np.concatenate(copies)).reshape(len(copies), -1)
        errors = ((predicted - merit[unseen]) ** 2).mean(axis=1)
        added_error += errors[:-1] - errors[-1]
        predictions[unseen] += predicted[-1]
        votes[unseen] += 1

    explained = float(1 - np.mean((predictions / np.maximum(votes, 1) - merit) ** 2) / merit.var())
    added_error = added_error.clip(min=0)
    if explained < _LEAST_EXPLAINED or not added_error.any():
        return Importance({}, len(rows))
    order = np.argsort(-added_error, kind="stable")
    shares = {names[column]: float(added_error[column] / added_error.sum()) for column in order}
    return Importance(shares, len(rows), explained)


def _ranks(values: pd.Series) -> pd.Series:
    """A setting that does not apply takes the middle rank, or it would stand in for the method."""
    if not pd.api.types.is_numeric_dtype(values):
        values = values.map(str, na_action="ignore")
    return values.rank(pct=True).astype(float).fillna(0.5)
