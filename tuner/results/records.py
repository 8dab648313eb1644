"""A sweep's folder, opened for reading. Nothing here needs torch, Ray, the data, or the folder's lock."""

from functools import cached_property
from pathlib import Path

import pandas as pd

from dashboards.view import State
from trainables.errors import UserError
from tuner.formatting import epsilon_text
from tuner.privacy import sweep_cost
from tuner.results import front, liveness, tables
from tuner.storage import ledger
from tuner.storage.folder import MODEL
from tuner.storage.history import History
from tuner.storage.manifest import Manifest

_NO_RESULT = {
    None: "No result yet. The search is running, unless its driver was killed. It shows no progress.",
    "interrupted": "The search was stopped before its end, and released nothing. It cannot resume.",
    "no_model": "The search spent its budget, but no run gave a model.",
}


class Records:
    """What a folder holds, as of the last `refresh`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.history, self.reader = folder, History(), ledger.Reader(folder)
        self.manifest = Manifest.read(folder)
        self._replay()

    def refresh(self) -> bool:
        """Read only what was added since, and say whether there was anything."""
        before, self.manifest = self.manifest, Manifest.read(self.folder)
        if self.manifest != before:
            self.__dict__.pop("cost", None)
        return self._replay()

    def _replay(self) -> bool:
        before = self.reader.offset
        try:
            for event in self.reader.read():
                self.history.apply(event)
        except (LookupError, TypeError) as error:
            raise UserError(
                f"{self.folder / ledger.FILE} has a damaged event ({error!r}). Restore the file."
            ) from None
        changed = self.reader.offset > before
        if changed:
            for name in ("results", "repeats", "offers", "sampling_error", "cost"):
                self.__dict__.pop(name, None)
        return changed

    @property
    def private(self) -> bool:
        """Whether this is a private search, which shows only its best run."""
        return self.manifest.sweep.search == "private"

    @property
    def budgeted(self) -> bool:
        """Whether this is a fit, all of whose figures are noisy and paid for."""
        return self.manifest.sweep.search == "budgeted"

    @property
    def state(self) -> State:
        return liveness.fit_state_of(self.history) if self.budgeted else liveness.state_of(self.history)

    @cached_property
    def results(self) -> pd.DataFrame:
        return tables.epoch_table(self.manifest, self.history.searched)

    @cached_property
    def repeats(self) -> pd.DataFrame:
        return tables.epoch_table(self.manifest, self.history.repeats, repeats=True)

    @property
    def candidates(self) -> pd.DataFrame:
        """The rows that compete for the front. A fit keeps only its model, so its trials do not."""
        return self.results[self.results["final"]] if self.budgeted else self.results

    @cached_property
    def offers(self) -> pd.DataFrame:
        return front.offers(self.candidates, self.repeats, self.manifest.sweep.metric)

    @cached_property
    def sampling_error(self) -> float:
        return front.sampling_error(self.candidates, self.manifest.sweep.metric)

    @cached_property
    def cost(self) -> sweep_cost.Cost:
        return sweep_cost.cost_of(self.manifest, self.history)

    @property
    def warnings(self) -> list[str]:
        """What weakens every ε on these rows."""
        return list(sweep_cost.caveats_of(self.manifest))

    def with_warnings(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A copy of a table of ε, with a column `warnings` if there are any."""
        return rows.assign(warnings=" ".join(self.warnings)) if self.warnings else rows.copy()

    def offer(self, epsilon: float) -> pd.Series:
        """The point that `export` gives for a budget."""
        if not epsilon > 0:
            raise UserError(f"The budget must be above 0, not {epsilon:g}.")
        if self.budgeted:
            raise UserError(
                f"{self.folder} holds a fit, which has no config to export: `train` would not encode the "
                "data as the fit did, and would cost more ε on the same rows. A finished fit has its model "
                f"in {MODEL}/: use that with `d2p2 predict`."
            )
        if self.private and self.offers.empty:
            raise UserError(f"{self.folder} has nothing to export. {no_result(self.history)}")
        if self.offers.empty:
            raise UserError(
                f"{self.folder} has no private result to export yet. Run the sweep, or see why its trials "
                "failed."
            )
        within = self.offers[self.offers["epsilon"] <= epsilon]
        if within.empty:
            least = epsilon_text(self.offers["epsilon"].iloc[0])
            raise UserError(
                f"Nothing in this sweep fits ε ≤ {epsilon:g}. The smallest ε on offer is {least}. "
                "Raise the budget, or run a sweep with a lower `epsilon`."
            )
        offer = within.iloc[-1].copy()
        if self.private:
            # The row has the ε of the whole search. An export has that of training its config once more.
            offer["epsilon"] = self.history.trials[0].last_epsilon
        return offer


def no_result(history: History) -> str:
    """Why a private search has no result."""
    return _NO_RESULT.get(history.stopped, "The search ended with an error, and released nothing.")
