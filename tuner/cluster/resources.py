"""Choose the CPUs and GPUs of each trial, and count how many trials fit on the nodes."""

import importlib.util
import math
import runpy
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from search_spaces.sweep_file import Resources
from trainables.errors import UserError
from tuner.formatting import counted

Node = Mapping[str, float]

# The models that private training suits are small, and one alone leaves most of a GPU idle.
_TRIALS_PER_GPU = 4


def torch_has_cuda() -> bool:
    """Whether it was built for NVIDIA's or AMD's GPUs. Ray counts any GPU, Apple's included.

    This reads one small file of torch's, which is much quicker than to import it.
    """
    spec = importlib.util.find_spec("torch")
    build = runpy.run_path(str(Path(str(spec and spec.origin)).with_name("version.py")))
    return bool(build.get("cuda") or build.get("hip"))


def request(
    wanted: Resources, nodes: Sequence[Node], *, trials: float = math.inf, autoscale: bool = False
) -> dict[str, float]:
    """The resources that each trial asks Ray for. `trials` is the most that could ever run at once."""
    with_gpus = [node for node in nodes if node.get("GPU") and node.get("CPU") and wanted.gpu != 0]
    cpus_per_gpu = min((node["CPU"] / node["GPU"] for node in with_gpus), default=1.0)
    # A node with more GPUs than CPUs must split its CPUs, or leave GPUs idle.
    cpu, gpu = wanted.cpu or _hundredths(min(1.0, cpus_per_gpu * (wanted.gpu or 1))), wanted.gpu
    if gpu is None and with_gpus:
        # Ray fills one GPU before it starts on the next, so a few trials are spread by asking for more each.
        needed = math.ceil(min(_TRIALS_PER_GPU, trials / sum(node["GPU"] for node in with_gpus)))
        gpu = _hundredths(1 / max(1, min(needed, int(cpus_per_gpu / cpu + 1e-9))))
    asked = {"CPU": cpu, "GPU": gpu} if gpu else {"CPU": cpu}
    if not autoscale and not capacity(asked, nodes):
        kinds = Counter(described({"CPU": node.get("CPU", 0), "GPU": node.get("GPU", 0)}) for node in nodes)
        has = "; ".join(f"{counted(count, 'node')} with {kind}" for kind, count in kinds.items())
        raise UserError(
            f"Each trial asks for {described(asked)}, but the cluster has {has}. Lower `resources`, or "
            "pass --autoscale to wait for such a node."
        )
    return asked


def capacity(asked: Node, nodes: Sequence[Node]) -> int:
    def fits(node: Node) -> int:
        by_cpu = int(node.get("CPU", 0) / asked["CPU"] + 1e-9)
        if "GPU" not in asked:
            return by_cpu
        per_gpu = int(1 / asked["GPU"] + 1e-9)  # a share of a GPU cannot straddle two
        return min(by_cpu, int(node.get("GPU", 0)) * per_gpu)

    return sum(map(fits, nodes))


def described(amounts: Node) -> str:
    return " and ".join(f"{amount:g} {name}{'' if amount == 1 else 's'}" for name, amount in amounts.items())


def _hundredths(share: float) -> float:
    return max(0.01, math.floor(share * 100 + 1e-9) / 100)
