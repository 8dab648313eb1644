"""`d2p2 doctor`: check this machine, or one node of each kind in a cluster."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from trainables.errors import UserError
from trainables.workers.health.finding import Finding
from trainables.workers.health.node import examine
from trainables.workers.store import S3, unreachable
from tuner.cluster import resources
from tuner.cluster.checkpoints import Checkpoints
from tuner.cluster.options import ClusterOptions
from tuner.formatting import counted
from tuner.storage.history import History

_MOST_SECONDS = 100


def diagnose(options: ClusterOptions) -> dict[str, list[Finding]]:
    """The findings for each machine, under a title that names no host."""
    with _probed(options) as place:
        if options.address:
            return _of_cluster(options.address, place)
        return {
            "This machine": [
                *examine(),
                _checkpoints(place, None if isinstance(place, str) else unreachable(*place)),
            ]
        }


def _of_cluster(address: str, place: tuple[str, str] | str) -> dict[str, list[Finding]]:
    import ray

    from tuner.cluster.access import attached
    from tuner.cluster.inspection import differences, on_node, version_reader

    def answer(call: Any) -> Any:
        return ray.get(call, timeout=max(until - time.monotonic(), 0.1))

    with attached(address):
        until = time.monotonic() + _MOST_SECONDS
        kinds: dict[str, list[dict[str, Any]]] = {}
        for node in (each for each in ray.nodes() if each["Alive"]):
            has = node["Resources"]
            cards = [f"({name.partition(':')[2]})" for name in has if name.startswith("accelerator_type:")]
            kind = " ".join(
                [resources.described({"CPU": has.get("CPU", 0), "GPU": has.get("GPU", 0)}), *cards]
            )
            kinds.setdefault(kind, []).append(node)
        calls = {}
        for kind, (node, *_) in kinds.items():
            gpus = node["Resources"].get("GPU", 0)
            calls[kind] = (
                on_node(node, version_reader()),
                on_node(node, examine, bool(gpus), fresh=True, gpus=gpus),
                None if isinstance(place, str) else on_node(node, unreachable, *place),
            )
        report, ours = {}, version_reader()()
        for kind, (versions, checks, store) in calls.items():
            found = []
            try:
                differing = "; ".join(differences(ours, answer(versions)))
                detail = f"it has {differing}. Install the same on every node" if differing else "as here"
                found.append(Finding("code", "failed" if differing else "ok", detail))
                found.append(_checkpoints(place, store and answer(store)))
                found[:0] = answer(checks)
            except ray.exceptions.GetTimeoutError:
                found.append(Finding("checks", "failed", "it gave no answer in time. Are its GPUs in use?"))
            except ray.exceptions.RayError as error:
                cause = type(getattr(error, "cause", error)).__name__
                found.append(
                    Finding(
                        "checks", "failed", f"they could not run ({cause}). Is d2p2-tune installed there?"
                    )
                )
            report[f"{counted(len(kinds[kind]), 'node')} with {kind}"] = found
        return report


@contextmanager
def _probed(options: ClusterOptions) -> Iterator[tuple[str, str] | str]:
    """The checkpoints' place and a file left there, or else why there is none."""
    if options.checkpoint_root is None:
        options = ClusterOptions(checkpoints=os.environ.get("D2P2_RUNS") or os.fspath(Path.cwd()))
    checkpoints = Checkpoints(Path(), options, History(created=time.time()))
    try:
        with ExitStack() as stack:
            try:
                checkpoints.open()
                place: tuple[str, str] | str = checkpoints.location, stack.enter_context(checkpoints.probe())
            except UserError:
                place = f"nothing can be written there. {checkpoints.advice}"
            yield place
    finally:
        checkpoints.remove()


def _checkpoints(place: tuple[str, str] | str, fault: str | None) -> Finding:
    if isinstance(place, str):
        return Finding("checkpoints", "failed", place)
    kind = "bucket" if place[0].startswith(S3) else "folder"
    if fault:  # whose text could name the place
        return Finding(
            "checkpoints",
            "failed",
            f"it cannot use the {kind}. Give --checkpoints a place that all nodes can write to",
        )
    return Finding("checkpoints", "ok", f"it can read and write the {kind}")
