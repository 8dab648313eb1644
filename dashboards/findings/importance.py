"""Which settings matter at equal ε: Breiman's out-of-bag permutation importance, from a random forest.

The forest predicts a trial's merit, and is also told its ε, so that no setting gets credit for moving ε.
σ is left out: at a given ε, the other settings determine it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dashboards.findings.shortfall import ranked_trials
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
    harm, guesses, votes = np.zeros(len(names)), np.zeros(len(rows)), np.zeros(len(rows))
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
        harm += errors[:-1] - errors[-1]
        guesses[unseen] += predicted[-1]
        votes[unseen] += 1

    explained = float(1 - np.mean((guesses / np.maximum(votes, 1) - merit) ** 2) / merit.var())
    harm = harm.clip(min=0)
    if explained < _LEAST_EXPLAINED or not harm.any():
        return Importance({}, len(rows))
    shares = {names[column]: float(harm[column] / harm.sum()) for column in np.argsort(-harm, kind="stable")}
    return Importance(shares, len(rows), explained)


def _ranks(values: pd.Series) -> pd.Series:
    """A setting that does not apply takes the middle rank, or it would stand in for the method."""
    if not pd.api.types.is_numeric_dtype(values):
        values = values.map(str, na_action="ignore")
    return values.rank(pct=True).astype(float).fillna(0.5)
