"""What a whole sweep cost: the composed ε of every epoch that it ran, and the conditions on that figure."""

import math
from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from search_spaces.sweep_file import MODEL_PREFIX
from trainables.accounting.plan import Plan
from trainables.config.run import DEFAULTS, METHODS, Delta, RunConfig, noise_decay
from tuner.formatting import counted, delta_warnings, epsilon_text, in_words, printable
from tuner.storage.history import History, Trial
from tuner.storage.manifest import Manifest

# A trial takes 56 bits from a seed that was given, so that seed gains nothing from more.
SECRET_SEED = 2**56
CONDITIONS = (
    "The number of runs, and every other run, stay hidden. Whoever timed the search, or can see when "
    "its files were made on disk, can estimate that number. Whoever operates its machines can see every run.",
    "No row is both a training and a validation row.",
    "The search was not stopped and started again for taking long.",
    "No row makes the dataset's or the model's code fail, or a worker die.",
)
EXACT_SCORES = (
    "The scores that `train` prints and saves in metrics.json are exact, so to publish them gives up any "
    "protection that the private search gave the validation rows."
)
_FIXED_IN_ADVANCE = ("private", "budgeted")  # the searches whose total is not composed from their runs
_ADAPTATIONS = {
    "search": "the choice of configs",
    "warm_start": "a warm start",
    "stopping": "trials that stopped early",
    "patience": "patience",
    "time_limit": "a time limit",
    "rehearsals": "the choice among rehearsals",
    "repeats": "the choice of repeats",
    "extension": "trials that were added after it had ended",
}


class Cost(BaseModel):
    """An exported config carries this as `expect.tuning`. Keys from later versions are ignored."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    search: str
    epsilon: Annotated[float, Field(ge=0)] | None = None  # None if there is no bound
    delta: Delta
    accountant: str | None = None
    runs: int = 0
    epochs: int = 0
    sgd: bool = False
    adaptive: tuple[str, ...] = ()
    retraced: bool = False
    guessable_seed: bool = False
    guessable_masks: bool = False  # a given seed leaves dropout's masks 32 bits, however long it is
    unfinished: bool = False
    terms: tuple[str, ...] = ()  # a private search's conditions, which are not those of composition
    caveats: tuple[str, ...] = ()  # what weakens every ε on these rows

    @property
    def headline(self) -> str:
        if self.epsilon is None:
            reason = "a rehearsal has none" if "rehearsals" in self.adaptive else "a run has none"
            if self.sgd:
                reason = "sgd, which is not private, ran on the same rows"
            return f"The sweep as a whole has no ε: {reason}."
        if self.search == "private":
            return (
                f"The private search, with the model that it released, cost ε = {epsilon_text(self.epsilon)} "
                f"at δ = {self.delta:g}."
            )
        if self.search == "budgeted":
            return (
                f"The fit as a whole, with its survey, trials, scores and model, is within ε = "
                f"{epsilon_text(self.epsilon)} at δ = {self.delta:g}."
            )
        so_far = " so far" if self.unfinished else ""
        return (
            f"The sweep as a whole, {counted(self.runs, 'run')} with {counted(self.epochs, 'epoch')} in "
            f"all{so_far}, composes to ε = {epsilon_text(self.epsilon)} at δ = {self.delta:g}."
        )

    @property
    def conditions(self) -> list[str]:
        if self.epsilon is None or self.search in _FIXED_IN_ADVANCE:
            return [*self.caveats, *self.terms]
        found = [
            "It covers what the validation and test scores, and the choice among them, reveal of the "
            "training rows. It never covers train_loss, timings or errors.",
            *self.caveats,
        ]
        if self.adaptive:
            found.append(
                f"The sweep adapted to its results, through "
                f"{in_words([_ADAPTATIONS.get(way, way) for way in self.adaptive])}. Composition assumes a "
                "total that was fixed in advance, so this prices the runs that took place, and is not a "
                "proven guarantee."
            )
        if "rehearsals" in self.adaptive:
            found.append("It counts the rehearsals, which have little noise and are hardly private.")
        if "warm_start" in self.adaptive:
            found.append("It leaves out the earlier sweep. If that ran on the same rows, add its ε and δ.")
        if self.retraced:
            found.append(
                "An epoch was trained again after a lost checkpoint, and came out differently. It is counted "
                "twice, but composition needs fresh noise, and the two may have shared theirs. So this is "
                "not a proven guarantee."
            )
        if self.guessable_masks:
            found.append(
                "With a given `seed`, any dropout or augmentation rests on 32 bits, and against anyone who "
                "guesses them there is no guarantee. Leave `seed` out to have a secret one drawn."
            )
        found.append(
            "The trials' noise came from a `seed` that can be guessed, and against anyone who knows it there "
            "is no guarantee. Leave `seed` out to have a secret one drawn."
            if self.guessable_seed
            else "It holds only while the sweep's seed is random, stays secret and is used for no other "
            "sweep. A seed that was drawn is in owner-only/, and one that was given is in sweep.json."
        )
        return found

    @property
    def warnings(self) -> list[str]:
        """Why a total that includes this cost is not a guarantee. Empty if it is one."""
        reasons = {
            "the sweep adapted to its results": bool(self.adaptive),
            "the sweep's seed can be guessed": self.guessable_seed,
            "with a given `seed`, any dropout or augmentation can be guessed": self.guessable_masks,
            "it leaves out the sweep that gave the warm start": "warm_start" in self.adaptive,
            "an epoch was trained twice, perhaps with the same noise": self.retraced,
            "the sweep had not ended, and its later epochs are not counted": self.unfinished,
        }
        return [
            f"The total with tuning is not a proven guarantee: {reason}."
            for reason, holds in reasons.items()
            if holds
        ]

    def text(self) -> str:
        return printable("\n".join([self.headline, *(f"- {condition}" for condition in self.conditions)]))

    def described(self) -> dict[str, Any]:
        """For JSON. A private search or a fit has no count of runs to give."""
        figures = (
            {"search", "epsilon", "delta", "terms", "caveats"} if self.search in _FIXED_IN_ADVANCE else None
        )
        return self.model_dump(mode="json", include=figures) | {"conditions": self.conditions}


def caveats_of(manifest: Manifest) -> tuple[str, ...]:
    """What weakens every ε on a sweep's rows."""
    return (*manifest.facts.caveats, *delta_warnings(manifest.sweep.delta, manifest.facts.n))


def cost_of(manifest: Manifest, history: History) -> Cost:
    from trainables.accounting.composition import Span, composed  # SciPy is slow to import

    sweep, trials = manifest.sweep, history.trials.values()
    caveats = caveats_of(manifest)
    if sweep.search == "private":
        # The ε of the released row or, while there is none, the budget.
        spent = history.trials[0].rows[0].epsilon if history.trials else sweep.window[1]
        return Cost(search="private", epsilon=spent, delta=sweep.delta, terms=CONDITIONS, caveats=caveats)
    if sweep.search == "budgeted":
        # Finished or not: what is proven is the limit, and not what has been spent.
        return Cost(search="budgeted", epsilon=sweep.window[1], delta=sweep.delta, caveats=caveats)
    ran = [(trial, _epochs_run(trial)) for trial in trials if trial.rows]
    cost = Cost(
        search=sweep.search,
        delta=sweep.delta,
        runs=len(ran),
        epochs=sum(len(epochs) for _, spans in ran for epochs in spans),
        sgd=any(not METHODS[trial.params["method"]].private for trial in trials),
        adaptive=tuple(_adaptations(manifest, history)),
        retraced=any(trial.retraced for trial in trials),
        guessable_seed=sweep.seed is not None and sweep.seed < SECRET_SEED,
        guessable_masks=sweep.seed is not None and sweep.seed >= SECRET_SEED and _may_draw(manifest),
        caveats=caveats,
        unfinished=history.stopped in (None, "interrupted"),
    )
    if cost.sgd or any(trial.sigma is None for trial, _ in ran):
        return cost
    spans = []
    for trial, ranges in ran:
        plan, layers_known = plan_of(manifest, trial)
        spans += [Span(plan, epochs, layers_known) for epochs in ranges]
    epsilon, accountant = composed(spans, sweep.delta)
    if not math.isfinite(epsilon):
        return cost
    # Both are upper bounds, but a whole that was less than its part would look like an error.
    epsilon = max([epsilon, *(trial.rows[-1].epsilon or 0.0 for trial, _ in ran)])
    return cost.model_copy(update={"epsilon": epsilon, "accountant": accountant})


def _may_draw(manifest: Manifest) -> bool:
    """The built-in models and readers draw no random numbers, but the user's own code may."""
    sweep = manifest.sweep
    return bool(sweep.dataset.factory or (sweep.model and sweep.model.factory))


def plan_of(manifest: Manifest, trial: Trial) -> tuple[Plan, bool]:
    """The plan that a private trial followed, and whether its `dimensions` are the true ones."""
    return (trial.plan, True) if trial.plan else _unrecorded_plan(manifest, trial)


def _unrecorded_plan(manifest: Manifest, trial: Trial) -> tuple[Plan, bool]:
    """For an old ledger, which has the sum of the layers' p, but not its split if the model was searched."""
    assert trial.sigma is not None
    params, facts = DEFAULTS | trial.params, manifest.facts
    projects = METHODS[params["method"]].projects
    dimensions: tuple[int, ...] = (trial.p or 1,) if projects else ()
    known = True
    if projects and params["projection"] == "layerwise":
        known = not any(name.startswith(MODEL_PREFIX) for name in params)
        if known:
            dimensions = RunConfig(**params).unsolved_plan(facts.n, facts.layer_sizes).dimensions
    # Not through `manifest.recipe`, whose checks would take a second for 10,000 trials.
    plan = Plan(
        n=facts.n,
        batch_size=params["batch_size"],
        sigma=trial.sigma,
        decay=noise_decay(params["method"], params["schedule"], params["decay"]),
        schedule=params["schedule"],
        dimensions=dimensions,
    )
    return plan, known


def _epochs_run(trial: Trial) -> list[range]:
    """An epoch that failed after others had ended counts too, as does each that differed when rerun."""
    last = trial.rows[-1].epoch
    if trial.status == "failed" and last < (trial.last_epoch or trial.epochs):
        last += 1
    return [range(1, last + 1), *(range(epoch, epoch + 1) for epoch in trial.retraced)]


def _adaptations(manifest: Manifest, history: History) -> Iterator[str]:
    """The ways in which what was run depended on earlier results."""
    sweep, trials = manifest.sweep, history.trials.values()
    ways = {
        "search": sweep.search not in ("grid", "random"),
        "warm_start": sweep.warm_start is not None or history.lessons is not None,
        "stopping": any(
            (trial.rows and trial.status in ("pruned", "diverged")) or trial.status == "failed"
            for trial in trials
        ),
        "patience": sweep.patience,
        "time_limit": sweep.time_limit or history.time_limit_met,
        "rehearsals": history.rehearsals,
        "repeats": history.repeats,
        "extension": history.extended,
    }
    return (way for way, taken in ways.items() if taken)
