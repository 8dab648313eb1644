"""Check each node before it gets trials: it must have the driver's code, and load the same rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import OutOfMemoryError, RayError, RayTaskError, WorkerCrashedError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from trainables.config.task import Task
from trainables.errors import UserError
from trainables.workers.bundle import MOST_BYTES
from trainables.workers.ray_adapter import Context, rehearse


def _version_reader() -> Callable[[], dict[str, str | None]]:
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


def on_node(node: dict[str, Any], function: Callable[..., Any], *arguments: Any, fresh: bool = False) -> Any:
    """Start a call on one node, busy or not. With `fresh`, no trial inherits its process."""
    remote = ray.remote(max_calls=1)(function) if fresh else ray.remote(function)
    place = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
    return remote.options(num_cpus=0, scheduling_strategy=place).remote(*arguments)


def name_of(node: dict[str, Any]) -> str:
    return f"{node['NodeManagerHostname']} ({node['NodeManagerAddress']}, id {node['NodeID'][:8]})"


@dataclass
class _Check:
    node: dict[str, Any]
    answer: Any
    rehearsing: bool = False


class Inspector:
    """Checks nodes in parallel: first their versions, then their data. `passed` has the ids of the fit."""

    def __init__(
        self, context: Context, task: Task, fingerprint: str | None, *, gpus: bool, is_fit: bool = False
    ) -> None:
        self._job, self._gpus = (context, task, fingerprint, is_fit), gpus
        self._versions = _version_reader()()
        self._checks: dict[str, _Check] = {}
        self.passed: set[str] = set()

    @property
    def busy(self) -> bool:
        return bool(self._checks)

    def examine(self, node: dict[str, Any]) -> None:
        if node["NodeID"] not in self.passed and node["NodeID"] not in self._checks:
            self._checks[node["NodeID"]] = _Check(node, on_node(node, _version_reader()))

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
                        f"The process that loads the data on the node {name_of(check.node)} keeps dying. "
                        "Check that node's memory."
                    ) from None
                continue  # the node has gone
            self._judge(check, found)

    def _judge(self, check: _Check, found: Any) -> None:
        key, name = check.node["NodeID"], name_of(check.node)
        if not check.rehearsing:
            if differences := [
                f"{library} {found[library] or 'missing'}, not {ours}"
                for library, ours in self._versions.items()
                if found[library] != ours
            ]:
                raise UserError(
                    f"The node {name} differs from the driver: it has {'; '.join(differences)}. Install the "
                    "same versions on every node."
                )
            # A process that had touched CUDA would keep its first choice of GPU.
            answer = on_node(check.node, rehearse, *self._job, fresh=self._gpus)
            self._checks[key] = _Check(check.node, answer, rehearsing=True)
        elif found:
            raise UserError(
                f"The node {name} cannot run this sweep. {found}\nFactories, data and what `files` lists "
                f"travel with a sweep, up to {MOST_BYTES // 2**20} MB in all. Anything else must be at the "
                "same path on every node."
            )
        else:
            self.passed.add(key)
