"""The noisy steps that a trainer has paid for. Loading an earlier state takes none of them back.

Each step has an id, so two histories merge as sets, whatever they share. An unseeded step's id is random. A
seeded step's is a keyed hash of its noise's place in the stream and of the sum that the noise hid: a step
that is retraced exactly releases nothing new, has the same id, and is paid for once.
"""

import hashlib
from array import array
from collections.abc import Mapping
from itertools import zip_longest

import numpy as np
import torch
from torch import Tensor


class History:
    def __init__(self, steps_per_epoch: int) -> None:
        self._steps_per_epoch = steps_per_epoch
        self._known: set[int] = set()
        self._steps = array("q")  # an id, then the epoch whose σ that step had, and so on
        self._counts: list[int] = []  # for each epoch
        self.draws = 0
        """How much of a seeded stream has been used."""

    def __contains__(self, step_id: int) -> bool:
        return step_id in self._known

    def __len__(self) -> int:
        return len(self._known)

    def add(self, step_id: int, epoch: int) -> None:
        if step_id not in self._known:
            self._known.add(step_id)
            self._steps.extend((step_id, epoch))
            self._counts += [0] * (epoch - len(self._counts))
            self._counts[epoch - 1] += 1

    def counts(self, now: int, then: int) -> list[int]:
        """How many steps will have had each epoch's σ, once weights of `now` steps have had `then`."""
        columns = zip_longest(self._counts, self._straight(now), self._straight(then), fillvalue=0)
        return [max(paid - kept, 0) + planned for paid, kept, planned in columns]

    def state(self) -> dict[str, Tensor]:
        steps = torch.from_numpy(np.array(self._steps, dtype=np.int64)).view(-1, 2)
        return {"history.steps": steps, "history.draws": torch.tensor([self.draws])}

    def merge(self, state: Mapping[str, Tensor]) -> None:
        """Add the steps behind a trainer's state."""
        steps, draws = state["counts"].tolist()
        if "history.steps" in state:
            taken, draws = state["history.steps"].tolist(), int(state["history.draws"])
        else:
            # The first release saved only a count. Its steps are taken to be shared with no other state.
            first = _digest(state)
            taken = [(first + step, step // self._steps_per_epoch + 1) for step in range(steps)]
        for step_id, epoch in taken:
            self.add(step_id, epoch)
        self.draws = max(self.draws, draws)

    def _straight(self, steps: int) -> list[int]:
        """The counts of a run that never went back."""
        epochs, rest = divmod(steps, self._steps_per_epoch)
        return [self._steps_per_epoch] * epochs + [rest]


def _digest(state: Mapping[str, Tensor]) -> int:
    digest = hashlib.sha256()
    for _, value in sorted(state.items()):
        if value.layout == torch.strided:
            digest.update(value.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
    return int.from_bytes(digest.digest()[:8], "big") >> 2
