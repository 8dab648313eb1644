"""Follow a running sweep, and give the console the figures to show."""

from collections import Counter

from tuner.console import Best, Progress, Snapshot
from tuner.formatting import METRIC_NAMES, epsilon_text, score_text
from tuner.runners.tune.controller import Controller
from tuner.search.confirmation import budget_count
from tuner.search.staircase import spread_budgets
from tuner.storage.history import Trial, sign
from tuner.storage.manifest import MOST_TRIALS


class Monitor:
    def __init__(self, controller: Controller, progress: Progress) -> None:
        self._controller, self._progress = controller, progress
        self._watched: dict[int, Trial] = {}
        self._errors: set[str] = set()
        # Of the search's trials that have ended.
        self._statuses: Counter[str] = Counter()
        self._seconds = 0.0
        self._repeats = 0
        for trial in controller.history.trials.values():
            if trial.status != "running":
                self._count(trial)

    def announce(self) -> None:
        manifest, history = self._controller.manifest, self._controller.history
        facts = manifest.facts
        resumed = f", resuming after {self._statuses.total()} trials" if history.trials else ""
        self._progress.say(
            f"{manifest.sweep.title}: {facts.model} ({facts.d:,} parameters) on {facts.n:,} rows{resumed}"
        )

    def update(self) -> None:
        for trial in [trial for trial in self._watched.values() if trial.status != "running"]:
            self._count(trial)
            if trial.error and trial.error not in self._errors:
                self._errors.add(trial.error)
                self._progress.error(f"Trial {trial.number} failed: {trial.error}")
            if not self._progress.has_panel:
                self._progress.log(self._snapshot(), f"{trial.params['method']} {trial.status}")
        self._watched = dict(self._controller.running)
        if self._progress.has_panel:
            self._progress.show(self._snapshot())

    def _count(self, trial: Trial) -> None:
        if trial.repeat_of is None:
            self._statuses[trial.status] += 1
            self._seconds += _seconds(trial)
        else:
            self._repeats += 1

    def _snapshot(self) -> Snapshot:
        manifest = self._controller.manifest
        return Snapshot(
            statuses=dict(self._statuses),
            planned=manifest.trials if manifest.trials < MOST_TRIALS else None,
            repeats=self._repeats,
            seconds_left=self._seconds_left(),
            running=[
                f"{'repeat' if trial.repeat_of is not None else trial.params['method']} "
                f"{len(trial.rows)}/{trial.last_epoch or trial.epochs}"
                for trial in self._controller.running.values()
            ],
            metric=METRIC_NAMES[manifest.sweep.metric],
            front=self._front(),
        )

    def _seconds_left(self) -> float | None:
        controller = self._controller
        sweep, done, total = controller.manifest.sweep, self._statuses.total(), controller.manifest.trials
        allowed = max(0.0, sweep.time_limit - controller.seconds) if sweep.time_limit else None
        if not done or (total >= MOST_TRIALS and not controller.search_ended):
            return allowed
        per_trial = self._seconds / done
        running = sum(
            max(0.0, _seconds(t) / len(t.rows) * t.epochs - _seconds(t)) if t.rows else per_trial
            for t in controller.running.values()
        )
        if controller.search_ended:
            work = controller.repeat_seconds()
        else:
            work = per_trial * (total - done - len(controller.running) + sweep.repeats * budget_count(total))
        left = (work + running) / controller.workers
        return left if allowed is None else min(left, allowed)

    def _front(self) -> list[Best]:
        """The front at a few budgets."""
        front, sweep, found = self._controller.front, self._controller.manifest.sweep, []
        for budget in spread_budgets(sweep.window, 5):
            if (position := front.within(budget)) is not None:
                score = score_text(sweep.metric, sign(sweep.metric) * front.scores[position])
                trial = self._controller.history.trials[front.sources[position][0]]
                found.append(Best(epsilon_text(budget), score, trial.params["method"], str(trial.number)))
        return found


def _seconds(trial: Trial) -> float:
    return sum(row.seconds for row in trial.rows)
