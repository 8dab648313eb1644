"""`d2p2 plan`: what a sweep was understood to be, what ε it can reach, and how long it will take."""

import math
import os
import time
from dataclasses import replace
from typing import Any

import torch

from search_spaces.entries import Entry, Range
from search_spaces.space import Params, ends
from trainables.accounting.accountant import accountant
from trainables.accounting.gaussian_filter import limits
from trainables.basics.devices import default_device
from trainables.basics.notices import collected
from trainables.datasets.persons import PersonRows
from trainables.errors import UserError
from trainables.gradients import Gradients
from trainables.models.build import build_model
from trainables.models.evaluation import evaluate, rows_at_once
from trainables.rows import Rows, TensorRows
from trainables.training.per_person import per_person
from tuner.cluster import resources
from tuner.runners.prepare import Prepared
from tuner.search.allocation import trial_count
from tuner.search.confirmation import budget_count
from tuner.search.rehearsals import REAL_RUNS
from tuner.storage.manifest import MOST_TRIALS, Manifest

_STARTUP_SECONDS = 15
_ACCOUNTING_SECONDS = 0.02  # an epoch


def forecast(prepared: Prepared) -> dict[str, Any]:
    manifest, data = prepared.manifest, prepared.data
    sweep = manifest.sweep
    if sweep.warm_start:
        Manifest.read(sweep.warm_start)
    machine = [{"CPU": float(os.cpu_count() or 1), "GPU": float(torch.cuda.device_count())}]
    warnings = list(prepared.warnings)
    try:
        workers = resources.capacity(resources.request(sweep.resources, machine), machine)
    except UserError as error:
        workers = 1
        warnings.append(f"This machine cannot run the sweep. {error}")
    private = None
    if sweep.search == "private":
        from tuner.runners.private.preview import preview  # dp-accounting is slow to import

        private = preview(prepared)
    is_fit = sweep.search == "budgeted"
    if is_fit:
        units = sum(data.summary.get("people", data.summary["rows"]).values())
        trials = trial_count(sweep.trials, units, limits(sweep.window[1], sweep.delta))
        manifest = replace(manifest, facts=replace(manifest.facts, trials=trials))
    reach = (sweep.window[1], sweep.window[1]) if private or is_fit else _reach(manifest)
    if reach and sweep.max_epsilon and reach[0] > sweep.max_epsilon:
        warnings.append(f"No config fits ε ≤ {sweep.max_epsilon:g}. Raise `epsilon` or space.sigma.")
        reach = reach[0], reach[0]
    elif reach and sweep.max_epsilon:
        reach = reach[0], min(reach[1], sweep.max_epsilon)
    epoch = _epoch_seconds(prepared)
    repeats = 0 if private else sweep.repeats
    confirmations = repeats * min(budget_count(manifest.trials), manifest.trials)
    runs = manifest.trials + (1 if is_fit else confirmations)
    work: float = runs
    if sweep.rehearse:
        work = manifest.trials / sweep.rehearse + min(REAL_RUNS, manifest.trials) + confirmations
    seconds = _STARTUP_SECONDS + work * sweep.epochs * epoch / min(workers, runs)
    return {
        "sweep": sweep.written() | {"space": manifest.space.written()},
        "n": manifest.facts.n,
        "d": manifest.facts.d,
        "classes": len(data.classes),
        "model": manifest.facts.model,
        "input_shape": list(data.input_shape),
        "data": data.summary,
        "trials": manifest.trials if manifest.trials < MOST_TRIALS else None,
        "reachable_epsilon": reach and [epsilon if epsilon < math.inf else None for epsilon in reach],
        "private": private,
        "workers": workers,
        "epoch_seconds": epoch,
        "estimated_seconds": min(seconds, sweep.time_limit or seconds),
        "warnings": warnings,
    }


def _reach(manifest: Manifest) -> tuple[float, float] | None:
    """The ε of one epoch at the space's most private corner, and of all epochs at its least private."""
    spent = []
    for method in set(manifest.space.methods) - {"sgd"}:
        for most in (False, True):
            recipe = manifest.recipe(_corner(manifest, method, most), manifest.sweep.epochs)
            plan = recipe.plan(manifest.facts.n, manifest.facts.layer_sizes)
            spent.append(accountant(plan, recipe.delta).after_epochs(recipe.epochs if most else 1))
    return (min(spent), max(spent)) if spent else None


def _corner(manifest: Manifest, method: str, most: bool) -> Params:
    def pick(name: str, entry: Entry) -> Any:
        if name in ("epsilon", "batch_size", "decay"):
            return ends(entry)[most]
        if name in ("sigma", "p", "p_fraction"):
            return ends(entry)[not most]
        return method if name == "method" else entry.low if isinstance(entry, Range) else entry.values[0]

    return manifest.space.point(pick)


def _epoch_seconds(prepared: Prepared) -> float:
    """Timed on validation rows, with the threads that a trial will have."""
    manifest, data = prepared.manifest, prepared.data
    # A private search's points have neither σ nor ε, and no noise is drawn here.
    recipe = manifest.recipe({"sigma": 1.0} | _corner(manifest, manifest.space.methods[0], most=False), 1)
    model = build_model(recipe, data).to(default_device())
    gradients = Gradients(model, loss=data.problem.loss, speed=recipe.speed)
    indices = torch.arange(min(512, rows_at_once(model, data.val) * 4)) % len(data.val)
    scored = TensorRows(*data.val.take(indices))
    units: Rows = scored
    if data.people:
        module, loss = per_person(model, data.problem.loss)
        gradients, units = (
            Gradients(module, loss=loss, speed=recipe.speed),
            PersonRows(scored, data.people["val"][indices.numpy()]),
        )
    threads = torch.get_num_threads()
    torch.set_num_threads(max(1, int(manifest.sweep.resources.cpu or 1)))
    try:
        with collected([]):  # `prepare` has reported what the model's check finds
            gradients.clipped(units, indices[: len(indices) // 8] % len(units), torch.ones_like)
        start = time.perf_counter()
        float(gradients.clipped(units, indices % len(units), torch.ones_like)[1])
        middle = time.perf_counter()
        evaluate(model, scored, data.problem)
        training, scoring = middle - start, time.perf_counter() - middle
    finally:
        torch.set_num_threads(threads)
    return (training * len(data.train) + scoring * len(data.val)) / len(indices) + _ACCOUNTING_SECONDS
