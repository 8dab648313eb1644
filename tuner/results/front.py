"""From result rows to the front, and to the config on offer at each budget. Test scores choose nothing."""

import numpy as np
import pandas as pd

from trainables.problems.metrics import METRICS
from tuner.search import preference

POINT = ["trial", "epoch"]
CONFIRMED = ["confirmed_runs"] + [
    f"confirmed_{rows}_{figure}" for rows in ("val", "test") for figure in ("mean", "min", "max")
]


def non_dominated(rows: pd.DataFrame, score: pd.Series) -> pd.DataFrame:
    """The rows that score more than every cheaper one, by rising ε. Of equal rows, the earliest."""
    usable = rows["epsilon"].notna() & score.notna() & (rows["status"] != "diverged")
    rows, scores = rows[usable], score[usable].to_numpy()
    order = np.lexsort((-scores, rows["epsilon"].to_numpy()))
    best_before = np.maximum.accumulate(np.concatenate([[-np.inf], scores[order]]))[:-1]
    return rows.iloc[order[scores[order] > best_before]].reset_index(drop=True)


def with_confirmation(rows: pd.DataFrame, repeats: pd.DataFrame, metric: str) -> pd.DataFrame:
    """Add the mean and range of the metric over each point's fresh-seed runs, where it has any."""
    runs = repeats[repeats["status"] != "diverged"].groupby(["repeat_of", "epoch"])
    figures = runs[[f"val_{metric}", f"test_{metric}"]].agg(["mean", "min", "max"])
    figures.columns = pd.Index(CONFIRMED[1:])
    figures.insert(0, CONFIRMED[0], runs.size())
    joined = rows.join(figures, on=POINT)
    return joined.fillna({CONFIRMED[0]: 0}).astype({CONFIRMED[0]: "int64"})


def front(results: pd.DataFrame, repeats: pd.DataFrame, metric: str) -> pd.DataFrame:
    best = non_dominated(results, METRICS[metric].sign * results[f"val_{metric}"])
    return with_confirmation(best, repeats, metric)


def offers(results: pd.DataFrame, repeats: pd.DataFrame, metric: str) -> pd.DataFrame:
    """What `export` gives, by rising ε: the last row within a budget is that budget's config.

    A confirmed point's `expected_score` is its mean over fresh seeds. A single run's score was picked for
    being high, so it is marked down by how much the confirmed points fell when rerun. Nor does it count for
    more than any confirmed point that beat it in the search. A config that diverged in a rerun is never
    offered. Among the rest, one that uses the budget is preferred unless another is reliably better.
    """
    unstable = repeats.loc[repeats["status"] == "diverged", "repeat_of"]
    stable = results[~results["trial"].isin(unstable)]
    val, sign = f"val_{metric}", METRICS[metric].sign
    error = sampling_error(results, metric)
    best = with_confirmation(_preferred(stable, sign * stable[val], error), repeats, metric)
    checked = best[best["confirmed_runs"] > 0]
    margin = 0.0
    if len(checked):
        margin = max((sign * (checked[val] - checked["confirmed_val_mean"])).mean(), 0.0)
    if len(checked) and not error:
        # With no sampling error to go by, the spread over seeds says what lead to trust.
        margin += (checked["confirmed_val_max"] - checked["confirmed_val_min"]).mean() / 2

    rerun = stable["trial"].isin(repeats["repeat_of"])
    others = _preferred(stable[~rerun], sign * stable.loc[~rerun, val], error)
    rows = with_confirmation(pd.concat([stable[rerun], others], ignore_index=True), repeats, metric)
    scores, means = (sign * checked[name].to_numpy() for name in (val, "confirmed_val_mean"))
    single = sign * rows[val].to_numpy()
    ceiling = np.where(scores >= single[:, None], means - 1e-9, np.inf).min(axis=1, initial=np.inf)
    expected = (sign * rows["confirmed_val_mean"]).fillna(pd.Series(np.minimum(single - margin, ceiling)))
    return _preferred(rows.assign(expected_score=sign * expected), expected, error)


def sampling_error(results: pd.DataFrame, metric: str) -> float:
    """The standard error that the sweep's scores are compared by; 0 if its ledger has none."""
    places = results.reindex(columns=["epsilon", "status", "standard_error"])
    best = non_dominated(places, METRICS[metric].sign * results[f"val_{metric}"])
    return preference.rounded_error(best["standard_error"].iloc[-1]) if len(best) else 0.0


def as_good_for_less(offers: pd.DataFrame, offer: pd.Series, metric: str, error: float) -> pd.Series | None:
    """The cheapest offer that is within a standard error of this one, if it costs half as much or less."""
    gaps = METRICS[metric].sign * (offer["expected_score"] - offers["expected_score"])
    cheaper = offers[(offers["epsilon"] <= offer["epsilon"] / 2) & (gaps < error)]
    return cheaper.iloc[0] if error and len(cheaper) else None


def _preferred(rows: pd.DataFrame, score: pd.Series, error: float) -> pd.DataFrame:
    """The rows that some budget gets, by the rule in `preference`."""
    kept = non_dominated(rows.assign(_score=score), score + preference.bonus(rows["epsilon"], error))
    near = kept["_score"] >= kept["_score"].cummax() - preference.RELIABLE_LEAD * error
    return kept[near].drop(columns="_score").reset_index(drop=True)
