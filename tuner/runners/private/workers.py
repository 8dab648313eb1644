"""A private search's runs on Ray actors. Tune would write their results to disk."""

import io
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import ray

from search_spaces.space import Params
from trainables.accounting.search_budget import Budget
from trainables.selection.trial import Abandoned, Outcome
from trainables.workers.private_search import Worker
from tuner.cluster.local_ray import silenced
from tuner.cluster.options import ClusterOptions
from tuner.cluster.session import Cluster, joined
from tuner.console import Progress
from tuner.storage.manifest import Manifest

# A lost run was never seen, so to run its config again, with fresh noise, changes no distribution.
RETRIES = 3

Runner = Callable[[Iterator[Params]], Generator[Outcome, None, None]]


class _UntilReady(Progress):
    """Passes on what the cluster says as it starts. News of its nodes after that would hint at the time."""

    def __init__(self, progress: Progress) -> None:
        super().__init__(shown=False)
        self.listener: Progress | None = progress

    def say(self, message: str) -> None:
        if self.listener:
            self.listener.say(message)

    def warn(self, message: str, **options: Any) -> None:
        if self.listener:
            self.listener.warn(message, **options)


@contextmanager
def runner(
    manifest: Manifest, budget: Budget, options: ClusterOptions, progress: Progress
) -> Iterator[Runner]:
    relay = _UntilReady(progress)
    with joined(manifest, options, relay) as cluster, silenced(io.StringIO()):
        relay.listener = None
        yield partial(_outcomes, cluster, manifest, budget)


def _outcomes(
    cluster: Cluster, manifest: Manifest, budget: Budget, configs: Iterator[Params]
) -> Generator[Outcome, None, None]:
    """One for each config, in the order that they end."""
    sweep, facts, request = manifest.sweep, manifest.facts, cluster.request
    actors: Any = ray.remote(Worker).options(
        num_cpus=request["CPU"], num_gpus=request.get("GPU", 0), max_restarts=-1, max_task_retries=RETRIES
    )
    fingerprints = [facts.fingerprint, facts.model_fingerprint]
    arguments = (cluster.context, request["CPU"], fingerprints, budget, bool(sweep.public_validation))
    busy: dict[Any, Any] = {}

    def start(actor: Any, params: Params) -> None:
        recipe = manifest.recipe(params | {"sigma": 1.0}, sweep.epochs)  # the worker solves σ
        busy[actor.run.remote(params, recipe)] = actor

    try:
        while True:
            while len(busy) < cluster.slots() and (params := next(configs, None)):
                start(actors.remote(*arguments), params)
            if not busy:
                return
            for ended in ray.wait(list(busy), timeout=1)[0]:
                yield _outcome(ended)
                actor = busy.pop(ended)
                # With fewer slots, an actor makes room for one that lost its node.
                if len(busy) < cluster.slots() and (params := next(configs, None)):
                    start(actor, params)
                else:
                    ray.kill(actor)
    finally:
        for actor in busy.values():
            ray.kill(actor)


def _outcome(ended: Any) -> Outcome:
    try:
        result: Outcome | Abandoned = ray.get(ended)
    except ray.exceptions.RayError:
        raise Abandoned(
            f"A run's process was lost {RETRIES + 1} times, or could not start. If memory ran out, give each "
            "run more with `resources`."
        ) from None
    if isinstance(result, Abandoned):
        raise result
    return result
