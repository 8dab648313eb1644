"""The right answers in each class, for the configs on offer."""

from collections import defaultdict

import numpy as np
import pandas as pd

from trainables.problems import class_hits
from tuner.storage.history import History


def hits_by_class(history: History, offers: pd.DataFrame) -> list[list[float]]:
    """For each offer, rarest class first. A confirmed one has the mean over its reruns, as its score does.

    The list is empty if the ledger did not record the counts.
    """
    reruns = defaultdict(list)
    for trial in history.repeats:
        if trial.status != "diverged":
            reruns[trial.repeat_of].append(trial)

    found = []
    for number, epoch, confirmed in offers[["trial", "epoch", "confirmed_runs"]].itertuples(index=False):
        runs = reruns[number] if confirmed else [history.trials[number]]
        counts = [class_hits.decode(run.class_hits[epoch]) for run in runs if epoch in run.class_hits]
        is_whole = len(counts) == max(confirmed, 1)
        found.append(np.mean(counts, axis=0).tolist() if is_whole else [])
    return found
