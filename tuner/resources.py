"""What each trial is given, and how many then run at once."""

import math
from collections.abc import Mapping, Sequence

from search_spaces.sweep_file import Resources
from trainables.errors import UserError

Node = Mapping[str, float]

# The models that private training suits are small, and one alone leaves most of a GPU idle.
_TRIALS_PER_GPU = 4


def request(wanted: Resources, nodes: Sequence[Node]) -> dict[str, float]:
    cpu, gpu = wanted.cpu or 1.0, wanted.gpu
    if gpu is None:
        cpus_per_gpu = [node.get("CPU", 0) / node["GPU"] for node in nodes if node.get("GPU")]
        gpu = 1 / max(1, min(_TRIALS_PER_GPU, int(min(cpus_per_gpu) / cpu))) if cpus_per_gpu else 0.0
        gpu = math.floor(gpu * 100) / 100
    asked = {"CPU": cpu, "GPU": gpu} if gpu else {"CPU": cpu}
    if not capacity(asked, nodes):
        has = "; ".join(f"{node.get('CPU', 0):g} CPUs and {node.get('GPU', 0):g} GPUs" for node in nodes)
        raise UserError(
            f"Each trial asks for {cpu:g} CPUs and {gpu:g} GPUs, but the nodes have: {has}. Lower "
            "`resources`."
        )
    return asked


def capacity(asked: Node, nodes: Sequence[Node]) -> int:
    def fits(node: Node) -> int:
        by_cpu = int(node.get("CPU", 0) / asked["CPU"] + 1e-9)
        # A share of a GPU cannot straddle two.
        return (
            min(by_cpu, int(node.get("GPU", 0)) * int(1 / asked["GPU"] + 1e-9)) if "GPU" in asked else by_cpu
        )

    return sum(map(fits, nodes))
