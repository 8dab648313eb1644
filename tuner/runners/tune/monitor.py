"""Follow a running sweep, and give the console the figures to show."""

from collections import Counter

from trainables.problems.metrics import METRICS
from tuner.console import Best, Progress, Snapshot
from tuner.formatting import epsilon_text, score_text
from tuner.runners.tune.controller import Controller
from tuner.search.confirmation import budget_count
from tuner.search.rehearsals import REAL_RUNS
from tuner.search.staircase import spread_budgets
from tuner.storage.history import Trial
from tuner.storage.manifest import MOST_TRIALS

# A log gets a line for each tenth of the trials, and another whenever it has been quiet for this long.
_QUIET_SECONDS = 60


class Monitor:
    """Announces a sweep, counts its trials as they end, and decides when to show progress."""

    def __init__(self, controller: Controller, progress: Progress) -> None:
        self._controller, self._progress = controller, progress
        self._planned = controller.manifest.trials
        self._watched: dict[int, Trial] = {}
        self._errors: set[str] = set()
        self._statuses: Counter[str] = Counter()  # of the search's trials that have ended
        self._seconds = 0.0
        self._repeats = self._real_runs = 0
        for trial in controller.history.trials.values():
            if trial.status != "running":
                self._count(trial)
        self._shown_tenth, self._shown_at = self._tenth(), controller.seconds
        title, facts = controller.manifest.sweep.title, controller.manifest.facts
        resumed = f", resuming after {self._statuses.total()} trials" if controller.history.trials else ""
        units = controller.manifest.sweep.dataset.units
        progress.say(f"{title}: {facts.model} ({facts.d:,} parameters) on {facts.n:,} {units}{resumed}")

    def update(self) -> None:
        for trial in [trial for trial in self._watched.values() if trial.status != "running"]:
            self._count(trial)
            if trial.error and trial.error not in self._errors:
                self._errors.add(trial.error)
                self._progress.error(f"Trial {trial.number} failed: {trial.error}")
        self._watched = dict(self._controller.running)
        tenth, now = self._tenth(), self._controller.seconds
        if self._progress.has_panel or tenth != self._shown_tenth or now - self._shown_at >= _QUIET_SECONDS:
            self._shown_tenth, self._shown_at = tenth, now
            self._progress.show(self._snapshot())

    def _tenth(self) -> int:
        """How many tenths of the search are done, or -1 until a trial has ended."""
        done = self._statuses.total()
        return 10 * done // self._planned if done else -1

    def _count(self, trial: Trial) -> None:
        if trial.proposed:
            self._statuses[trial.status] += 1
            self._seconds += _seconds(trial)
        elif trial.repeat_of is not None:
            self._repeats += 1
        else:
            self._real_runs += 1

    def _snapshot(self) -> Snapshot:
        manifest = self._controller.manifest
        return Snapshot(
            statuses=dict(self._statuses),
            planned=self._planned if self._planned < MOST_TRIALS else None,
            repeats=self._repeats,
            real_runs=self._real_runs if manifest.sweep.rehearse else None,
            seconds_left=self._seconds_left(),
            running=[
                f"{'repeat' if trial.repeat_of is not None else trial.params['method']} "
                f"{len(trial.rows)}/{trial.last_epoch or trial.epochs}"
                for trial in self._controller.running.values()
            ],
            metric=METRICS[manifest.sweep.metric].label,
            front=self._front(),
        )

    def _seconds_left(self) -> float | None:
        controller = self._controller
        sweep, done, total = controller.manifest.sweep, self._statuses.total(), self._planned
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
            real = sweep.repeats * budget_count(total) + (REAL_RUNS if sweep.rehearse else 0)
            work = per_trial * (total - done - len(controller.running) + real * (sweep.rehearse or 1))
        left = (work + running) / controller.workers
        return left if allowed is None else min(left, allowed)

    def _front(self) -> list[Best]:
        """The front at a few budgets."""
        front, sweep, found = self._controller.front, self._controller.manifest.sweep, []
        for budget in spread_budgets(sweep.window, 5):
            if (position := front.within(budget)) is not None:
                score = score_text(sweep.metric, METRICS[sweep.metric].sign * front.scores[position])
                trial = self._controller.history.trials[front.sources[position][0]]
                found.append(Best(epsilon_text(budget), score, trial.params["method"], str(trial.number)))
        return found


def _seconds(trial: Trial) -> float:
    return sum(row.seconds for row in trial.rows)
