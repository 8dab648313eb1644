"""Decide a fit's runs, pay for each before it starts, and record what it releases."""

import hashlib
import json
import time
from collections import Counter
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from search_spaces.space import Params
from trainables.accounting import releases, run_price
from trainables.accounting.accountant import accountant, round_up
from trainables.accounting.estimates import sigma_for_mu
from trainables.accounting.plan import Plan
from trainables.accounting.releases import Price, Release, Stage
from trainables.problems.metrics import METRICS
from trainables.purse.purse import Purse
from tuner.runners.fit.shapes import Shapes
from tuner.runners.tune.controller import MOST_DEATHS
from tuner.search import allocation, budgeted
from tuner.search.coordinates import drift_per_lr
from tuner.search.noisy_scores import Score, score_of
from tuner.search.priors import pretrained_drift
from tuner.storage import owner_only
from tuner.storage.book import Book
from tuner.storage.history import Trial
from tuner.storage.manifest import Manifest

WEIGHTS, ERRORS, TIMINGS = "model.safetensors", "errors.txt", "timings.txt"  # in owner-only/
_FINISHED_BEFORE_LEARNING = 2  # trials, before Optuna is asked for one beyond the opening


class FitController:
    """A runner calls `next`, then `report` or `lost`. Each step is in the ledger, so any can be resumed."""

    def __init__(
        self,
        manifest: Manifest,
        shapes: Shapes,
        purse: Purse,
        book: Book,
        folder: Path,
        sampler: str | None = None,
    ) -> None:
        """`sampler` is the sweep's own, as found on this machine."""
        self._sampler = sampler
        self.manifest, self.history, self.workers = manifest, book.history, 1
        self._shapes, self._purse, self._book, self._folder = shapes, purse, book, folder
        self._sweep, self._n = manifest.sweep, manifest.facts.n
        self._default = budgeted.default_config(
            manifest.space, self._n, purse.outline.kind == "table", pretrained_drift(self._sweep)
        )
        self.running: dict[int, Trial] = {}
        self.fatal: str | None = None
        self._deaths: Counter[int] = Counter()
        self._began: dict[int, float] = {}
        for trial in self.history.trials.values():
            self._conclude(trial)
        self._unfinished = [trial for trial in self.history.trials.values() if trial.status == "running"]

    @property
    def done(self) -> bool:
        return self.history.final is not None and self.history.final.status == "complete"

    def next(self) -> Trial | None:
        if self.fatal or not (trial := self._unfinished.pop(0) if self._unfinished else self._new_trial()):
            return None
        self._pay_for(trial)
        self.running[trial.number], self._began[trial.number] = trial, time.monotonic()
        return trial

    def job(self, trial: Trial) -> dict[str, Any]:
        facts, findings = self.manifest.facts, self.history.findings
        training, score = (self._paid(trial, *stages) for stages in (("trial", "model"), ("score",)))
        assert training is not None
        assert findings is not None
        job = {
            "recipe": self.manifest.recipe(trial.params, trial.epochs).model_dump_json(exclude_defaults=True),
            "findings": asdict(findings),
            "training": asdict(self._book.releases[training]),
            "score": None if score is None else asdict(self._book.releases[score]),
            "fingerprints": [facts.fingerprint, facts.model_fingerprint],
            "final": trial.final,
        }
        identity = json.dumps([self.history.created, job["training"], job["findings"], trial.params])
        return job | {"owner": hashlib.sha256(identity.encode()).hexdigest()}

    def report(self, trial: Trial, rows: list[dict[str, Any]], ended: str | None, error: str | None) -> bool:
        if not ended:
            self._deaths.pop(trial.number, None)
            return True
        del self.running[trial.number]
        if not rows:
            # Whether a run fails may depend on the rows, so the fit may not go on as if it had a poor score.
            self._note(ERRORS, error or "")
            self.fatal = f"A run failed. Its error is in {self._folder / owner_only.FOLDER / ERRORS}."
            return False
        (outcome,) = rows
        if outcome["fault"]:
            self._note(ERRORS, f"Run {trial.number} left out a row that raised this:\n{outcome['fault']}")
        self._note(TIMINGS, f"Run {trial.number}: {time.monotonic() - self._began[trial.number]:.1f} s")
        if trial.final:
            owner_only.write(self._folder, WEIGHTS, outcome["weights"])
        self._book.answer(self._scoring(trial), outcome["counts"])
        self._conclude(trial)
        return False

    def lost(self, trial: Trial) -> None:
        self._deaths[trial.number] += 1
        self._unfinished.append(self.running.pop(trial.number))
        if self._deaths[trial.number] >= MOST_DEATHS:
            self.fatal = f"A run's process died {MOST_DEATHS} times. If memory ran out, raise `resources`."

    def _new_trial(self) -> Trial | None:
        started = [trial.point for trial in self.history.trials.values()]
        tried = [self._tried(trial) for trial in self.history.trials.values() if trial.rows]
        if len(started) < self.manifest.trials:
            if len(started) >= len(budgeted.OPENING) and len(tried) < _FINISHED_BEFORE_LEARNING:
                return None
            point = budgeted.propose(self.manifest.space, self._default, started, tried, self._sampler)
            return self._start(point, False)
        if self.running or self.history.final:
            return None
        return self._start(budgeted.choose(self._default, tried), True)

    def _start(self, point: Params, final: bool) -> Trial:
        """Solve σ for the run's price, and the learning rate for its drift."""
        epochs, sizes = self._sweep.epochs, self._shapes.layer_sizes(point)
        unsolved = self._plan(point | {"sigma": 1.0})
        plan = run_price.within(unsolved, epochs, self._prices(final)[0])
        drift = point.get("drift")
        if drift is None:  # the lr that was given is the model's, and a noisier trial keeps its drift
            own = replace(plan, sigma=sigma_for_mu(plan, epochs, self._after_survey().mu))
            drift = point["lr"] * drift_per_lr(point, plan if final else own, epochs, sum(sizes))
        lr = round_up(drift / drift_per_lr(point, plan, epochs, sum(sizes)))
        number = len(self.history.trials)
        self._book.record(
            {
                "event": "trial",
                "trial": number,
                "params": point | {"sigma": plan.sigma, "lr": lr, "drift": drift},
                "point": point,
                "epochs": epochs,
                "repeat_of": None,
                "final": final,
            }
        )
        return self.history.trials[number]

    def _prices(self, final: bool) -> tuple[Price, float]:
        """That of a run's training, and the μ of its score."""
        left = self._after_survey()
        if not final:
            price = allocation.trial_price(left, self.manifest.trials)
            return price, allocation.trial_score_mu(price, self._n)
        model = self.history.final
        left = self._purse.after(
            [each for each in self._book.releases if not model or each.trial != model.number]
        )
        mu = 0.0 if self._held_out else allocation.model_score_mu(left, self._n, self._shapes.tally_cells)
        return Price((left.mu**2 - mu**2) ** 0.5, left.delta), mu

    def _pay_for(self, trial: Trial) -> None:
        (price, score_mu), plan = self._prices(trial.final), self._plan(trial.params)
        # σ comes from the ledger, which another version may have written.
        assert run_price.mu_of(plan, trial.epochs, price.delta) <= price.mu
        name = "the model" if trial.final else f"trial {trial.number}"
        held_out = self._held_out if trial.final else 0.0
        mechanism = releases.training(trial.params["method"], plan, trial.epochs, held_out, price.mu)
        stage: Stage = "model" if trial.final else "trial"
        what = f"{name}, and its score" if held_out else name
        self._purse.pay(Release(what, stage, *price, mechanism, trial=trial.number))
        if score_mu:
            noise = releases.gaussian(1, score_mu)
            self._purse.pay(
                Release(f"the score of {name}", "score", score_mu, 0.0, noise, trial=trial.number)
            )

    def _conclude(self, trial: Trial) -> None:
        """Record the trial's result and its end, if its score has been released."""
        if trial.status != "running" or self._paid(trial, "score", "model") is None:
            return
        if self._book.releases[self._scoring(trial)].answer is None:
            return
        plan, score = self._plan(trial.params), self._score(trial)
        epsilon = accountant(plan, self._sweep.delta).after_epochs(trial.epochs)
        row = {"epoch": trial.epochs, "last_epoch": trial.epochs, "epsilon": epsilon, "last_epsilon": epsilon}
        row |= {f"val_{self._sweep.metric}": score.value, "score_low": score.low, "score_high": score.high}
        settings = {"sigma": plan.sigma, "p": sum(plan.dimensions) or None, "plan": asdict(plan)}
        if not trial.rows:
            self._book.record({"event": "epoch", "trial": trial.number, **row, **settings})
        self._book.record({"event": "end", "trial": trial.number, "status": "complete", "error": None})

    def _score(self, trial: Trial) -> Score:
        release, n = self._book.releases[self._scoring(trial)], self._n
        counted = release.mechanism.get("held_out") or {"noise": release.mechanism.get("noise"), "share": 1}
        made_up, metric = self._shapes.made_up, self._sweep.metric
        # This fits the gap between training and new rows on three tables, of two and five classes.
        freedom = 0 if self._held_out else made_up.input_shape[0] * max(len(made_up.classes) - 1, 1) ** 0.5
        score = score_of(metric, release.answer, counted["noise"], n, counted["share"] * n, freedom)
        if metric == "accuracy" and (findings := self.history.findings):
            # Rows whose label is no class were not scored, and the model gets every one of them wrong.
            score = score._replace(low=round(score.low * (1 - findings.rare_share), 4))
        std = made_up.problem.scale[1]
        return (
            Score(*(float(f"{figure * std:.4g}") for figure in score)) if METRICS[metric].in_units else score
        )

    def _tried(self, trial: Trial) -> budgeted.Tried:
        score = self._score(trial)
        return budgeted.Tried(trial.point, METRICS[self._sweep.metric].sign * score.value, score.noise)

    @property
    def _held_out(self) -> float:
        """A small model of a table hardly fits its own rows better than others, so all its rows train."""
        model = self._sweep.model
        is_table = self._purse.outline.kind == "table" and not self._sweep.dataset.text
        is_small = is_table and model and model.name in ("tabular", "linear")
        return 0.0 if is_small else allocation.held_out_share(self._n)

    def _plan(self, params: Params) -> Plan:
        recipe = self.manifest.recipe(params, self._sweep.epochs)
        return recipe.unsolved_plan(self._n, self._shapes.layer_sizes(params))

    def _after_survey(self) -> Price:
        return self._purse.after([each for each in self._book.releases if each.stage == "survey"])

    def _paid(self, trial: Trial, *stages: Stage) -> int | None:
        """The number of the trial's last release of one of these stages."""
        paid = enumerate(self._book.releases)
        return max(
            (i for i, each in paid if each.trial == trial.number and each.stage in stages), default=None
        )

    def _scoring(self, trial: Trial) -> int:
        number = self._paid(trial, "score", "model")
        assert number is not None
        return number

    def _note(self, name: str, text: str) -> None:
        owner_only.write(
            self._folder, name, (owner_only.read(self._folder, name) or b"") + f"{text}\n".encode()
        )
