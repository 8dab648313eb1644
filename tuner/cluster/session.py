"""Connect to a Ray cluster and track which nodes can run trials."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import ray

from trainables.config.task import Task
from trainables.errors import UserError
from trainables.workers.ray_adapter import Context, compute_features
from trainables.workers.store import unreachable
from tuner.cluster import resources
from tuner.cluster.access import attached
from tuner.cluster.checkpoints import Checkpoints
from tuner.cluster.inspection import Inspector, name_of, on_node
from tuner.cluster.local_ray import connected
from tuner.cluster.options import AUTOSCALED_TRIALS, READY, ClusterOptions
from tuner.cluster.packing import bundle_for
from tuner.cluster.signals import terminable
from tuner.console import Progress
from tuner.formatting import counted
from tuner.storage.manifest import Manifest

_REFRESH_SECONDS = 1.0
_GPU_PATIENCE_SECONDS = 90.0


class Cluster:
    """The nodes that have passed their checks, and the resources that each trial asks them for."""

    def __init__(
        self, manifest: Manifest, options: ClusterOptions, context: Context, progress: Progress
    ) -> None:
        self.context, self._progress, self._autoscale = context, progress, options.autoscale
        self._most = options.parallel or (AUTOSCALED_TRIALS if options.autoscale else None)
        sweep, alive = manifest.sweep, [node["Resources"] for node in _alive()]
        widest = max(1, min(self._most or manifest.trials, manifest.trials))
        self.request = resources.request(sweep.resources, alive, trials=widest, autoscale=options.autoscale)
        if options.autoscale and sweep.resources.gpu is None and "GPU" not in self.request:
            progress.warn(
                "No GPU is up yet, so trials ask for none. For GPU nodes, set resources.gpu, say to 0.25."
            )
        self._inspector = Inspector(
            context,
            sweep.only_task(),
            manifest.facts.fingerprint,
            gpus=self.request.get("GPU", 0),
            is_fit=sweep.search == "budgeted",
        )
        if options.address is None:  # the driver has just loaded the same data on the same machine
            self._inspector.trusted.add(ray.get_runtime_context().get_node_id())
        self.nodes: list[dict[str, Any]] = []  # those that can take trials now
        self._refresh_nodes()
        self._await_checks()
        self._refresh_nodes()

    def _await_checks(self) -> None:
        """A GPU's check queues behind other people's jobs, so one busy node must not hold up the rest."""
        inspector, until = self._inspector, time.monotonic() + _GPU_PATIENCE_SECONDS
        while inspector.busy:
            inspector.poll(1)
            if not inspector.only_gpus_remain:
                until = time.monotonic() + _GPU_PATIENCE_SECONDS
            elif time.monotonic() > until:
                if inspector.passed:
                    return
                self._progress.warn("Every GPU is in use. Waiting for one to come free.", once="busy GPUs")

    def slots(self) -> int:
        """How many trials to have running, or waiting for a node. An unfit node is a UserError."""
        if time.monotonic() - self._refreshed_at >= _REFRESH_SECONDS:
            before = len(self.nodes)
            self._refresh_nodes()
            if len(self.nodes) != before:
                self._progress.say(f"A node has {'joined' if len(self.nodes) > before else 'gone'}. {self}")
        if self._autoscale and self._most:
            return self._most
        # With no node left, one trial waits for the next to join.
        return max(1, self._room)

    def __str__(self) -> str:
        if not self.nodes:
            return f"{READY} 0 trials. Waiting for a node with {resources.described(self.request)}."
        room = f"{counted(self._room, 'trial')} at once on {counted(len(self.nodes), 'node')}"
        return f"{READY} {room}, each with {resources.described(self.request)}."

    def _refresh_nodes(self) -> None:
        fitting = [node for node in _alive() if resources.capacity(self.request, [node["Resources"]])]
        self._inspector.poll()
        for node in fitting:
            self._inspector.examine(node)
        self.nodes = [node for node in fitting if node["NodeID"] in self._inspector.passed]
        room = resources.capacity(self.request, [node["Resources"] for node in self.nodes])
        self._room, self._refreshed_at = min(room, self._most or room), time.monotonic()


@contextmanager
def joined(
    manifest: Manifest, options: ClusterOptions, progress: Progress, checkpoints: Checkpoints | None = None
) -> Iterator[Cluster]:
    """The cluster at the given address, else the caller's own Ray, else a private one on this machine."""
    embedded = options.address is None and not ray.is_initialized()
    if embedded and options.autoscale:
        raise UserError("--autoscale waits for a cluster's nodes. Give the cluster's --address too.")
    with ExitStack() as stack:
        if options.address:
            stack.enter_context(attached(options.address))
        environment = stack.enter_context(connected())
        # Ray sets a SIGTERM handler of its own as it starts, so ours comes second.
        stack.enter_context(terminable())
        context = Context(environment) if embedded else _context_with_files(manifest, options)
        cluster = Cluster(manifest, options, context, progress)
        if checkpoints and (checkpoints.chosen or not embedded):
            _check_reach(checkpoints, cluster.nodes, progress)
        if not embedded:
            progress.say(str(cluster))
        # A fit's features wait for its survey's encoding, so its first run computes them.
        if manifest.sweep.features and manifest.sweep.search != "budgeted" and cluster.nodes:
            _compute_features(manifest.sweep.only_task(), cluster, progress)
        yield cluster


def _compute_features(task: Task, cluster: Cluster, progress: Progress) -> None:
    """Once, before any trial asks for them. With no GPU, that takes all the CPUs that a node has free."""
    free = ray.available_resources().get("CPU", 0)
    cpus = max(min(free, *(node["Resources"]["CPU"] for node in cluster.nodes)), cluster.request["CPU"])
    cpus, gpus = (cluster.request["CPU"], cluster.request["GPU"]) if "GPU" in cluster.request else (cpus, 0)
    remote = ray.remote(max_calls=1)(compute_features).options(num_cpus=cpus, num_gpus=gpus)
    assert task.features is not None
    # If its worker dies, the first trial on each node computes them.
    with progress.waiting(f"Computing {task.features.title} features"), suppress(ray.exceptions.RayError):
        if fault := ray.get(remote.remote(cluster.context, task, cpus)):
            raise UserError(fault)


def _context_with_files(manifest: Manifest, options: ClusterOptions) -> Context:
    bundle, archive = options.shipment or (bundle_for(manifest.sweep), None)
    if not bundle.roots:
        return Context()
    return Context({}, bundle, ray.put(archive.read_bytes() if archive else bundle.archive()))


def _check_reach(checkpoints: Checkpoints, nodes: list[dict[str, Any]], progress: Progress) -> None:
    """A place that the user chose must work. The sweep's own folder need not be shared."""
    with checkpoints.probe() as probe:
        for node, answer in [(n, on_node(n, unreachable, checkpoints.location, probe)) for n in nodes]:
            with suppress(ray.exceptions.RayError):  # the node has gone
                if reason := ray.get(answer):
                    cause = f"The node {name_of(node)} cannot use {checkpoints.location} ({reason})"
                    if checkpoints.chosen:
                        raise UserError(f"{cause}. {checkpoints.advice}")
                    progress.warn(checkpoints.lacking(cause), once="checkpoints")


def _alive() -> list[dict[str, Any]]:
    return [node for node in ray.nodes() if node["Alive"]]
