"""Which settings matter at equal ε: Breiman's out-of-bag permutation importance, from a random forest.

The forest predicts a trial's merit, and is also told its ε, so that no setting gets credit for moving ε.
σ is left out: at a given ε, the other settings determine it.

A setting is named only if scrambling it adds error trial after trial, by more than chance would, and if the
scores differ over its values by more than the validation rows' sampling error, where that is known.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtr

from dashboards.findings.estimates import has_errors, has_signal, sampling_reach
from dashboards.thinning import thinned
from dashboards.view import View

FEWEST_TRIALS = 10
_MOST_TRIALS = 2000
_TREES = 60
_PARTS = 5
# A forest that explains less of the variance than this has found only noise.
_LEAST_EXPLAINED = 0.1
_LEVEL = 0.05  # the chance of naming any setting that has no effect


@dataclass(frozen=True)
class Importance:
    shares: dict[str, float]  # of all the importance, largest first, for the settings that clearly matter
    trials: int
    explained: float = 0.0  # R² on the trials that each tree did not see
    unclear: tuple[str, ...] = ()  # the other settings, if any has a share


def ranked_trials(view: View) -> pd.DataFrame:
    """The last epoch of each private trial that has ended, with `merit` from 0 to 1.

    Merit ranks `lead`: how little the trial fell short of the front at its own ε. Diverged ones rank last.
    """
    finals = view.finals
    rows = finals[finals["epsilon"].notna() & finals["status"].isin(["complete", "pruned", "diverged"])]
    if view.front.empty:
        return rows.iloc[:0].assign(lead=np.empty(0), merit=np.empty(0))
    steps = np.searchsorted(view.front["epsilon"], rows["epsilon"], side="right") - 1
    attainable = view.front[view.metric.column].to_numpy()[np.maximum(steps, 0)]
    lead = view.metric.sign * (rows[view.metric.column] - attainable)
    lead = lead.where(rows["status"] != "diverged")
    return rows.assign(lead=lead, merit=lead.rank(pct=True, na_option="top"))


def importance(view: View) -> Importance:
    rows = thinned(ranked_trials(view), _MOST_TRIALS)
    names = [s.name for s in view.settings if s.name != "sigma" and rows[s.name].nunique() > 1]
    if len(rows) < FEWEST_TRIALS or not names or rows["merit"].nunique() == 1 or not has_signal(view):
        return Importance({}, len(rows))
    from sklearn.ensemble import RandomForestRegressor  # slow to import

    features = np.column_stack([_ranks(rows[name]) for name in [*names, "epsilon"]]).astype(np.float32)
    merit = rows["merit"].to_numpy()
    forest = RandomForestRegressor(_TREES, min_samples_leaf=2, max_depth=8, random_state=0)
    forest.fit(features, merit)

    random = np.random.default_rng(0)
    added_error, votes = np.zeros(len(names)), np.zeros(len(rows))
    predictions = np.zeros((len(names) + 1, len(rows)))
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
        predictions[:, unseen] += predicted
        votes[unseen] += 1

    trial_errors = (predictions / np.maximum(votes, 1) - merit) ** 2
    explained = float(1 - trial_errors[-1].mean() / merit.var())
    added_error = added_error.clip(min=0)
    if explained < _LEAST_EXPLAINED or not added_error.any():
        return Importance({}, len(rows))
    least_effect = sampling_reach(view, rows).median() if has_errors(view) else 0.0
    shares = {
        names[column]: float(added_error[column] / added_error.sum())
        for column in np.argsort(-added_error, kind="stable")
        if _chance(trial_errors[column] - trial_errors[-1]) <= _LEVEL / len(names)
        and _effect(rows, names[column]) > least_effect
    }
    unclear = tuple(name for name in names if shares and name not in shares)
    return Importance(shares, len(rows), explained, unclear)


def _chance(added: np.ndarray) -> float:
    """Student's one-sided test that scrambling a setting added to the trials' errors."""
    error = max(added.std(ddof=1), 1e-12) / np.sqrt(len(added))
    return float(stdtr(len(added) - 1, -added.mean() / error))


def _effect(rows: pd.DataFrame, name: str) -> float:
    """The gap in mean score at equal ε between a setting's best and worst values, or fifths of its values."""
    rows = rows[rows[name].notna()]
    ranks = _ranks(rows[name])
    is_number = pd.api.types.is_numeric_dtype(rows[name])
    parts = np.ceil(ranks * _PARTS) if is_number and ranks.nunique() > _PARTS else ranks
    means = rows["lead"].fillna(rows["lead"].min()).groupby(parts).mean()
    return float(means.max() - means.min())


def _ranks(values: pd.Series) -> pd.Series:
    """A setting that does not apply takes the middle rank, or it would stand in for the method."""
    if not pd.api.types.is_numeric_dtype(values):
        values = values.map(str, na_action="ignore")
    return values.rank(pct=True).astype(float).fillna(0.5)
