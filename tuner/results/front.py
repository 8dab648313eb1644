"""From result rows to the front, and to the config on offer at each budget. Test scores choose nothing."""

import numpy as np
import pandas as pd

from trainables.problems.metrics import METRICS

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

    A confirmed point counts at its mean over fresh seeds. A single run's score was picked for being high, so
    it is marked down by how much the confirmed front points fell when rerun, and by their spread over seeds.
    Nor does it count for more than any confirmed front point that beat it in the search. A config that
    diverged in a rerun is never offered.
    """
    unstable = repeats.loc[repeats["status"] == "diverged", "repeat_of"]
    stable = results[~results["trial"].isin(unstable)]
    val, sign = f"val_{metric}", METRICS[metric].sign
    best = front(stable, repeats, metric)
    checked = best[best["confirmed_runs"] > 0]
    fall = (sign * (checked[val] - checked["confirmed_val_mean"])).mean()
    spread = (checked["confirmed_val_max"] - checked["confirmed_val_min"]).mean() / 2
    margin = max(fall, 0.0) + spread if len(checked) else 0.0

    rerun = stable["trial"].isin(repeats["repeat_of"])
    others = non_dominated(stable[~rerun], sign * stable.loc[~rerun, val])
    rows = with_confirmation(pd.concat([stable[rerun], others], ignore_index=True), repeats, metric)
    scores, means = (sign * checked[name].to_numpy() for name in (val, "confirmed_val_mean"))
    single = sign * rows[val].to_numpy()
    ceiling = np.where(scores >= single[:, None], means - 1e-9, np.inf).min(axis=1, initial=np.inf)
    marked_down = pd.Series(np.minimum(single - margin, ceiling))
    return non_dominated(rows, (sign * rows["confirmed_val_mean"]).fillna(marked_down))
