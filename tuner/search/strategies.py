"""Every search, behind one Optuna study: each config is asked of it, and each result is told to it.

The ledger stays the truth. The study lives in memory, and a sweep that resumes builds it again.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import optuna
from optuna.study import StudyDirection
from optuna.trial import TrialState

from search_spaces.entries import ends
from search_spaces.space import Params, scalar
from trainables.errors import UserError
from tuner.search.candidates import suggest
from tuner.search.other_samplers import blamed_on_sampler, sampler_for
from tuner.search.sampler import Exhausted, FrontPruner, Fronts, FrontSampler, key_of
from tuner.storage.history import History, Row, Trial
from tuner.storage.manifest import Manifest

# Another sampler is asked this many times for a new point. If it insists on an old one, that runs again.
_ASKS_FOR_A_NEW_POINT = 5
_EPSILON_OF_SGD = 1000.0  # samplers cannot work with infinity
# The built-in sampler reads no finished trial from its study, so a long sweep starts a new one this often.
_TRIALS_PER_STUDY = 256


class _Study(optuna.Study):
    stopped = False

    def stop(self) -> None:
        """A sampler with nothing left calls this, which Optuna allows only within its own loop."""
        self.stopped = True


class Search:
    """Proposes configs, and learns from the results of their trials.

    The study maximises the score, signed so that more is better. For another sampler than ours, and more
    than one budget, it also minimises ε.
    """

    def __init__(self, manifest: Manifest, history: History, sampler: str | None = None) -> None:
        """`sampler` is the sweep's own, if its file is at another path here."""
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        self._sweep, self._space, self._history = manifest.sweep, manifest.space, history
        self._other = sampler or self._sweep.sampler
        self._fronts = Fronts(manifest, history)
        self._used = {key_of(params) for params in history.rejected}
        self._asked: dict[int, optuna.Trial] = {}  # by the ledger's number, until the result is told
        self._worst: float | None = None
        targets = self._space.entries.get("epsilon")
        one_budget = self._space.methods == ("sgd",) or (targets and len(set(ends(targets))) == 1)
        self._two_objectives = bool(self._other) and not one_budget
        self._resumed_after = len(history.proposed)
        if self._other:
            self._sampler = sampler_for(self._other, ((self._sweep.seed or 0) + self._resumed_after) % 2**32)
        else:
            self._sampler = FrontSampler(manifest, history, self._fronts, self._used)
        self.study = self._new_study()
        for trial in history.proposed:
            self._replay(trial)

    @property
    def owes_trials(self) -> bool:
        """Whether a method has yet to get the trials that it is promised."""
        return not self._other and any(front.owed_methods() for front in self._fronts.all)

    def proposals(self, number: int) -> Iterator[Params]:
        """Points for trial `number`, best first. Start one, or take the next to reject it."""
        if not self._other and number % _TRIALS_PER_STUDY == 0:
            self.study = self._new_study()
        repeated = 0
        while not self.study.stopped:
            try:
                asked, params = self._ask(number)
            except Exhausted:
                return
            # A sampler with a seed of its own starts over when a sweep resumes.
            asks_left = repeated < _ASKS_FOR_A_NEW_POINT + self._resumed_after
            if self._other and key_of(params) in self._used and asks_left:
                repeated += 1
            else:
                self._used.add(key_of(params))
                self._asked[number] = asked
                yield params
            self._tell(asked, None, TrialState.FAIL)

    def started(self, trial: Trial) -> None:
        if front := self._fronts.of(trial):
            front.started(trial)

    def scored(self, trial: Trial, row: Row) -> None:
        if front := self._fronts.of(trial):
            front.scored(trial, row)
        if not self._two_objectives and (score := row.score(self._sweep.metric)) is not None:
            self._asked[trial.number].report(score, row.epoch)

    def ended(self, trial: Trial) -> None:
        if front := self._fronts.of(trial):
            front.ended(trial)
        self._tell_result(trial)

    def should_prune(self, trial: Trial) -> bool:
        asked = self._asked[trial.number]
        if self._two_objectives:  # Optuna does not call a pruner then
            return self.study.pruner.prune(self.study, self.study.get_trials(deepcopy=False)[asked.number])
        return asked.should_prune()

    def _new_study(self) -> _Study:
        storage = optuna.storages.InMemoryStorage()
        directions = [StudyDirection.MAXIMIZE, StudyDirection.MINIMIZE][: 1 + self._two_objectives]
        name = optuna.create_study(storage=storage, directions=directions).study_name
        return _Study(name, storage, self._sampler, FrontPruner(self._history, self._fronts))

    def _ask(self, number: int) -> tuple[optuna.Trial, Params]:
        with self._blamed():
            asked = self.study.ask()
            asked.set_user_attr("trial", number)
            # Optuna would not ask a sampler about a space of one point, and ours must say when it is done.
            _ = asked.relative_params
            return asked, self._space.point(partial(suggest, asked))

    def _tell_result(self, trial: Trial) -> None:
        """Another sampler gets a value wherever there is one: a forecast, or the worst for a divergence."""
        asked, front = self._asked.pop(trial.number), self._fronts.of(trial)
        if trial.status == "pruned" and not self._other:
            self._tell(asked, None, TrialState.PRUNED)
            return
        score = self._worst if trial.status == "diverged" else None
        if trial.status in ("complete", "pruned") and trial.rows:
            score = trial.rows[-1].score(self._sweep.metric)
        if score is None:
            self._tell(asked, None, TrialState.FAIL)
            return
        if front and trial.status == "pruned":
            score += front.gain_to_come(trial)
        self._worst = min(score, math.inf if self._worst is None else self._worst)
        values = [score, trial.last_epsilon or _EPSILON_OF_SGD] if self._two_objectives else [score]
        self._tell(asked, values, TrialState.COMPLETE)

    def _tell(self, asked: optuna.Trial, values: list[float] | None, state: TrialState) -> None:
        with self._blamed():
            asked.study.tell(asked, values, state)

    def _replay(self, trial: Trial) -> None:
        self._used.add(key_of(trial.params))
        if front := self._fronts.of(trial):
            front.replay(trial)
        if not self._other and trial.status != "running":
            return
        self.study.enqueue_trial({name: scalar(value) for name, value in trial.params.items()})
        with self._blamed():
            asked = self._asked[trial.number] = self.study.ask()
            asked.set_user_attr("trial", trial.number)
            self._space.point(partial(suggest, asked))
        if trial.status != "running":
            self._tell_result(trial)

    def _blamed(self) -> AbstractContextManager[None]:
        return blamed_on_sampler(self._other) if self._other else nullcontext()


def check_sampler(manifest: Manifest) -> None:
    """Have the sweep's `sampler` propose one point, so that it fails before any long work."""
    try:
        next(Search(manifest, History()).proposals(0), None)
    except UserError as error:
        if "multi-objective" not in str(error):
            raise
        raise UserError(
            f"{error}\nA range of budgets has two objectives, the score and ε. Give one, as in `epsilon: 3`."
        ) from None
