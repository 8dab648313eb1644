"""Decide which trial starts next, record its results in the ledger, and decide when the sweep ends."""

import hashlib
import json
import math
import time
from collections import Counter
from collections.abc import Callable
from itertools import islice
from typing import Any

from search_spaces.space import Params, split
from trainables.accounting.accountant import Accountant, nominal
from trainables.config.recipe import Recipe
from tuner.search.confirmation import repeats_due
from tuner.search.patience import Patience
from tuner.search.preference import Choices
from tuner.search.rehearsals import real_runs_due
from tuner.search.staircase import Staircase
from tuner.search.strategies import Search
from tuner.storage import secret_seed
from tuner.storage.history import History, Trial
from tuner.storage.ledger import Event
from tuner.storage.manifest import Manifest

# The sweep gives up when this many trials in a row fail with the same error, and none has succeeded.
_FAILURES_ALIKE = 4
# A trial fails when its process has died this often with no new epoch in between.
MOST_DEATHS = 4
# After this many points in a row cost too much, the rest of the space is taken to do so too.
_MOST_REJECTIONS = 300
# Starting a run and scoring the test rows make a repeat slower than the epochs that it repeats.
_REPEAT_OVERHEAD = 1.2


class Controller:
    """The logic of a sweep, with no Ray in it. A runner calls `next`, then `report` or `lost`."""

    def __init__(
        self,
        manifest: Manifest,
        history: History,
        write: Callable[[Event], Event],
        workers: int = 1,
        secret: str | None = None,
        sampler: str | None = None,
    ) -> None:
        """`secret` seeds the trials of a sweep that has no `seed`. `sampler` is its own, as found here."""
        self._secret = secret or secret_seed.draw()
        self.manifest, self.history, self._write, self.workers = manifest, history, write, workers
        self._sweep, self._most_trials = manifest.sweep, manifest.trials
        self._search = Search(manifest, history, sampler)
        self._searched = len(history.proposed)
        self._unfinished = [trial for trial in history.trials.values() if trial.status == "running"]
        self.running: dict[int, Trial] = {}
        self._real = Choices.of(history.searched, self._sweep.metric)
        self._rehearsed = Choices.of(history.rehearsals, self._sweep.metric)
        self.search_ended: str | None = None
        self.fatal: str | None = None
        self._failures: list[str | None] = []
        self._deaths: Counter[int] = Counter()
        self._patience = Patience(manifest, history)

    @property
    def front(self) -> Staircase:
        return self._real.front

    @property
    def seconds(self) -> float:
        """Wall-clock time so far, over all sessions."""
        return self.history.seconds + max(0.0, time.time() - self.history.updated)

    @property
    def out_of_time(self) -> bool:
        return self.seconds >= (self._sweep.time_limit or math.inf)

    @property
    def idle(self) -> bool:
        """Whether nothing runs and nothing would start."""
        if self.running or self._unfinished:
            return False
        self.search_ended = self._search_limit()
        return self.out_of_time or (
            self.search_ended is not None and not self._real_runs_due() and not self.repeats_due()
        )

    def next(self) -> Trial | None:
        """The trial to start now. With None, the sweep is over as soon as nothing is running."""
        if self.fatal:
            return None
        trial: Trial | None
        if self._unfinished:
            trial = self._unfinished.pop(0)
        else:
            trial = self._next_search() or self._next_real_run() or self._next_repeat()
        if trial:
            self.running[trial.number] = trial
        return trial

    def recipe(self, trial: Trial) -> Recipe:
        return self.manifest.recipe(trial.params, trial.epochs)

    def options(self, trial: Trial) -> dict[str, Any]:
        """The keyword arguments of the trial's `Run`."""
        given = self._sweep.seed
        digest = hashlib.sha256(
            f"{self._secret if given is None else given} {trial.number}".encode()
        ).digest()
        options = {
            # A given seed keeps the 56 bits that its stored results came from.
            "seed": int.from_bytes(digest if given is None else digest[:7], "big"),
            "max_epsilon": self._sweep.max_epsilon,
            "score_test": trial.repeat_of is not None,
        }
        return options | {"rehearse": self._sweep.rehearse} if trial.rehearsal else options

    def job(self, trial: Trial) -> dict[str, Any]:
        facts, options = self.manifest.facts, self.options(trial)
        fingerprints = [facts.fingerprint, facts.model_fingerprint]
        identity = json.dumps([trial.params, trial.epochs, options, fingerprints], sort_keys=True)
        return {
            "recipe": self.recipe(trial).model_dump_json(exclude_defaults=True),
            "options": options,
            "fingerprints": fingerprints,
            "owner": hashlib.sha256(identity.encode()).hexdigest(),
        }

    def report(
        self, trial: Trial, rows: list[dict[str, Any]], ended: str | None, error: str | None = None
    ) -> bool:
        """Record a trial's new epochs, and say whether it should go on."""
        for row in rows:
            # A trial that is retried reports some epochs again.
            if not trial.rows or row["epoch"] > trial.rows[-1].epoch:
                values = {key: value for key, value in row.items() if key != "diverged"}
                self.record({"event": "epoch", "trial": trial.number, **values})
                self._deaths.pop(trial.number, None)
                if trial.proposed:
                    self._search.scored(trial, trial.rows[-1])
                if trial.repeat_of is None:
                    self._choices(trial).scored(trial, trial.rows[-1])
            elif any(old.epoch == row["epoch"] and old.val_loss != row["val_loss"] for old in trial.rows):
                # Another device draws other noise. The first result stands, but the rows were used again.
                self.record({"event": "retraced", "trial": trial.number, "epoch": row["epoch"]})
        if not ended and (self.out_of_time or (trial.proposed and self._search.should_prune(trial))):
            ended = "pruned"
        if ended:
            self._end(trial, ended, error)
        return not ended

    def lost(self, trial: Trial) -> None:
        """The trial's process or node has died. It starts again before any new trial does."""
        self._deaths[trial.number] += 1
        if self._deaths[trial.number] < MOST_DEATHS:
            self._unfinished.append(self.running.pop(trial.number))
            return
        error = f"Its process died {MOST_DEATHS} times. If memory ran out, give trials more `resources`."
        self._end(trial, "failed", error)

    def record(self, event: Event) -> None:
        self.history.apply(self._write(event))

    def repeats_due(self) -> list[tuple[int, int]]:
        return repeats_due(self.manifest, self.history, self._real, self._searched)

    def repeat_seconds(self) -> float:
        """An estimate of the workers' time that confirming the present front will take."""
        rows = [self.history.trials[number].rows[:epochs] for number, epochs in self.repeats_due()]
        repeating = sum(row.seconds for run in rows for row in run)
        rehearsing = sum(
            row.seconds for number in self._real_runs_due() for row in self.history.trials[number].rows
        )
        real_runs = rehearsing * (self._sweep.rehearse or 0) * (1 + self._sweep.repeats)
        return _REPEAT_OVERHEAD * (repeating + real_runs)

    def _real_runs_due(self) -> list[int]:
        return real_runs_due(self.manifest, self.history, self._rehearsed) if self._sweep.rehearse else []

    def _choices(self, trial: Trial) -> Choices:
        return self._rehearsed if trial.rehearsal else self._real

    def _end(self, trial: Trial, status: str, error: str | None) -> None:
        self.record({"event": "end", "trial": trial.number, "status": status, "error": error})
        del self.running[trial.number]
        if trial.repeat_of is not None:
            return
        self._choices(trial).ended(trial)
        if not trial.proposed:
            return
        self._search.ended(trial)
        front = (self._rehearsed if self._sweep.rehearse else self._real).front
        self._patience.update(front)
        self._failures.append(error)
        if error and self._failures == [error] * _FAILURES_ALIKE and not front.scores:
            self.fatal = error

    def _search_limit(self) -> str | None:
        sweep = self._sweep
        if self.search_ended:
            return self.search_ended
        if self._searched >= self._most_trials:
            return "trials"
        if sweep.patience and self._patience.trials >= sweep.patience and not self._search.owes_trials:
            return "patience"
        if sweep.time_limit:
            # Leave time to confirm the front, but let the search have at least half.
            reserve = min(self.repeat_seconds() / self.workers, sweep.time_limit / 2)
            if self.history.time_limit_met == sweep.time_limit or self.seconds + reserve >= sweep.time_limit:
                return "time_limit"
        return None

    def _next_search(self) -> Trial | None:
        self.search_ended = self._search_limit()
        if self.search_ended == "time_limit" and self.history.time_limit_met != self._sweep.time_limit:
            self.record({"event": "time_up", "time_limit": self._sweep.time_limit})
        if self.search_ended:
            return None
        proposals = self._search.proposals(self._next_number())
        for params in islice(proposals, None if self._sweep.search == "grid" else _MOST_REJECTIONS):
            if self._affordable(params):
                self._searched += 1
                # sgd has no noise to divide, and is only a yardstick.
                kind = {"rehearsal": True} if self._sweep.rehearse and params["method"] != "sgd" else {}
                trial = self._start(params, self._sweep.epochs, **kind)
                self._search.started(trial)
                return trial
            self.record({"event": "rejected", "params": params})
        self.search_ended = "exhausted"
        return None

    def _next_real_run(self) -> Trial | None:
        if self.out_of_time or any(trial.rehearsal for trial in self.running.values()):
            return None
        for number in self._real_runs_due():
            return self._start(self.history.trials[number].params, self._sweep.epochs, rehearsed_by=number)
        return None

    def _next_repeat(self) -> Trial | None:
        if self.out_of_time or any(trial.repeat_of is None for trial in self.running.values()):
            return None
        for number, epochs in self.repeats_due():
            original = self.history.trials[number]
            params = {name: value for name, value in original.params.items() if name != "epsilon"}
            return self._start(params | {"sigma": original.sigma}, epochs, repeat_of=number)
        return None

    def _start(self, params: Params, epochs: int, **kind: Any) -> Trial:
        number, settings = self._next_number(), {"params": params, "epochs": epochs, "repeat_of": None}
        self.record({"event": "trial", "trial": number, **settings, **kind})
        return self.history.trials[number]

    def _next_number(self) -> int:
        return next(reversed(self.history.trials), -1) + 1

    def _affordable(self, params: Params) -> bool:
        if "sigma" not in params or self._sweep.max_epsilon is None:
            return True
        facts = self.manifest.facts
        plan = self.manifest.recipe(params, 1).unsolved_plan(facts.n, facts.layer_sizes)
        # A searched model's size is known only to the worker, which checks again.
        plan = nominal(plan) if split(params)[1] else plan
        return Accountant(plan, self._sweep.delta).after_epochs(1) <= self._sweep.max_epsilon
