"""Check each node before it gets trials: the driver's code, the same rows, and a GPU that works."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import ray
from ray.exceptions import OutOfMemoryError, RayError, RayTaskError, WorkerCrashedError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from trainables.config.task import Task
from trainables.errors import UserError
from trainables.workers.bundle import MOST_BYTES
from trainables.workers.health.node import gpu_fault
from trainables.workers.ray_adapter import Context, rehearse


def version_reader() -> Callable[[], dict[str, str | None]]:
    """Ray sends a nested function by value, so this one runs even where d2p2-tune is missing."""

    def versions() -> dict[str, str | None]:
        import hashlib
        import importlib.metadata
        import importlib.util
        import pathlib

        found: dict[str, str | None] = {}
        for name in ("d2p2-tune", "torch", "numpy", "scipy"):
            try:
                # A head may have torch's CPU build of the version whose CUDA build the workers have.
                found[name] = importlib.metadata.version(name).partition("+")[0]
            except importlib.metadata.PackageNotFoundError:
                found[name] = None
        # Two checkouts of one version can differ in their mechanism or their accountant.
        spec = importlib.util.find_spec("trainables")
        if found["d2p2-tune"] and spec and spec.origin:
            files = sorted(pathlib.Path(spec.origin).parent.rglob("*.py"))
            code = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
            found["d2p2-tune"] = f"{found['d2p2-tune']} (code {code[:8]})"
        return found

    return versions


def differences(ours: dict[str, str | None], theirs: dict[str, str | None]) -> list[str]:
    return [
        f"{name} {theirs[name] or 'missing'}, not {own}" for name, own in ours.items() if theirs[name] != own
    ]


def on_node(
    node: dict[str, Any], function: Callable[..., Any], *arguments: Any, fresh: bool = False, gpus: float = 0
) -> Any:
    """Start a call on one node, even if its CPUs are busy. With `fresh`, no trial inherits its process."""
    remote = ray.remote(max_calls=1)(function) if fresh else ray.remote(function)
    place = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
    return remote.options(num_cpus=0, num_gpus=gpus, scheduling_strategy=place).remote(*arguments)


def name_of(node: dict[str, Any]) -> str:
    return f"{node['NodeManagerHostname']} ({node['NodeManagerAddress']}, id {node['NodeID'][:8]})"


@dataclass
class _Check:
    node: dict[str, Any]
    answer: Any
    stage: Literal["versions", "data", "gpu"] = "versions"


class Inspector:
    """Checks nodes in parallel: their versions, their data, and a GPU. `passed` has the ids of the fit."""

    def __init__(
        self, context: Context, task: Task, fingerprint: str | None, *, gpus: float, is_fit: bool = False
    ) -> None:
        self._job, self._gpus = (context, task, fingerprint, is_fit), gpus
        self._versions = version_reader()()
        self._checks: dict[str, _Check] = {}
        self.passed: set[str] = set()
        self.trusted: set[str] = set()  # those whose versions and data need no check

    @property
    def busy(self) -> bool:
        return bool(self._checks)

    @property
    def only_gpus_remain(self) -> bool:
        return bool(self._checks) and all(check.stage == "gpu" for check in self._checks.values())

    def examine(self, node: dict[str, Any]) -> None:
        if node["NodeID"] not in self.passed and node["NodeID"] not in self._checks:
            if node["NodeID"] in self.trusted:
                self._try_gpu(node)
            else:
                self._checks[node["NodeID"]] = _Check(node, on_node(node, version_reader()))

    def _try_gpu(self, node: dict[str, Any]) -> None:
        if self._gpus:
            self._checks[node["NodeID"]] = _Check(
                node, on_node(node, gpu_fault, fresh=True, gpus=self._gpus), "gpu"
            )
        else:
            self.passed.add(node["NodeID"])

    def poll(self, seconds: float = 0) -> None:
        waiting = {check.answer: key for key, check in self._checks.items()}
        for answer in ray.wait(list(waiting), timeout=seconds)[0] if waiting else ():
            check = self._checks.pop(waiting[answer])
            try:
                found = ray.get(answer)
            except RayTaskError as error:
                raise UserError(
                    f"The node {name_of(check.node)} cannot run d2p2-tune ({error.cause!r}). Install there "
                    "what the driver has."
                ) from None
            except RayError as error:
                alive = any(node["Alive"] and node["NodeID"] == waiting[answer] for node in ray.nodes())
                if alive and isinstance(error, WorkerCrashedError | OutOfMemoryError):
                    raise UserError(
                        f"The process that checks the node {name_of(check.node)} keeps dying. "
                        "Check that node's memory and its GPU's driver."
                    ) from None
                continue  # the node has gone
            self._judge(check, found)

    def _judge(self, check: _Check, found: Any) -> None:
        key, name = check.node["NodeID"], name_of(check.node)
        if check.stage == "versions":
            if differing := differences(self._versions, found):
                raise UserError(
                    f"The node {name} differs from the driver: it has {'; '.join(differing)}. Install the "
                    "same versions on every node."
                )
            # A process that had touched CUDA would keep its first choice of GPU.
            answer = on_node(check.node, rehearse, *self._job, fresh=bool(self._gpus))
            self._checks[key] = _Check(check.node, answer, "data")
        elif found and check.stage == "gpu":
            raise UserError(
                f"The GPU of the node {name} cannot be used. {found}\nTo train on the CPU, set "
                "resources.gpu to 0. `d2p2 doctor` gives a full report."
            )
        elif found:
            raise UserError(
                f"The node {name} cannot run this sweep. {found}\nFactories, data and what `files` lists "
                f"travel with a sweep, up to {MOST_BYTES // 2**20} MB in all. Anything else must be at the "
                "same path on every node."
            )
        elif check.stage == "data":
            self._try_gpu(check.node)
        else:
            self.passed.add(key)
