"""Opacus's Poisson loader, at exactly the accounted rate and from a cryptographic generator.

Opacus's own takes rows with probability 1/len(loader), which is B/n only where B divides n, and draws them
from torch's generator.
"""

import copy
import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from dataclasses import dataclass, field
from typing import Any

import torch
from opacus.data_loader import CollateFnWithEmpty, DPDataLoader
from opacus.utils.uniform_sampler import UniformWithReplacementSampler
from torch import Tensor
from torch.utils import data

from trainables.errors import UserError
from trainables.training import generators
from trainables.training.mechanism import Mechanism

_CPU = torch.device("cpu")
# Not `in_order`: the optimizer expects batches in the order in which they were drawn.
_KEPT_OPTIONS = (
    *("num_workers", "pin_memory", "timeout", "worker_init_fn", "multiprocessing_context"),
    *("prefetch_factor", "persistent_workers"),
)


def checked_rows(loader: data.DataLoader, batch_size: int) -> int:
    """The number of rows, if the loader takes all of them alike and at the rate batch_size/n."""
    fix = f"Pass DataLoader(dataset, batch_size={batch_size})"
    if not isinstance(loader, data.DataLoader):
        raise UserError(f"The loader is a {type(loader).__name__}, not a DataLoader. {fix}.")
    if isinstance(loader.dataset, data.IterableDataset) or not hasattr(loader.dataset, "__len__"):
        raise UserError("Poisson sampling takes rows by index. Give the dataset __getitem__ and __len__.")
    n = len(loader.dataset)
    batches: Any = loader.batch_sampler
    expected: float
    if type(batches) is UniformWithReplacementSampler and batches.num_samples == n:
        expected = batches.sample_rate * n
    elif type(batches) is data.BatchSampler and _takes_every_row(batches.sampler, n):
        expected = batches.batch_size
    else:
        sampler = getattr(batches, "sampler", batches or loader.sampler)
        raise UserError(
            f"The loader's sampling, by a {type(sampler).__name__}, cannot be kept: ε is accounted for "
            f"batches that take every row of the dataset alike, in one process. {fix}, with a "
            "torch.utils.data.Subset to train on some of the rows."
        )
    if not math.isclose(expected, batch_size):
        raise UserError(
            f"The loader samples at a rate of {expected:g}/{n}, but the config's is {batch_size}/{n}. "
            f"{fix}, or change the config's batch_size. To save memory, use BatchMemoryManager."
        )
    return n


def _takes_every_row(sampler: Any, n: int) -> bool:
    if type(sampler) not in (data.SequentialSampler, data.RandomSampler):
        return False
    return len(sampler) == len(sampler.data_source) == n


@dataclass
class Pending:
    """What one pass over the loader has drawn, and the optimizer has not yet stepped on."""

    sizes: deque[int] = field(default_factory=deque)
    """The number of rows in each batch."""

    more_to_come: deque[bool] = field(default_factory=deque)
    """For each part that `BatchMemoryManager` has cut, whether its batch has more parts."""


class PoissonSampler(UniformWithReplacementSampler):
    """Draws the mechanism's batches, and notes their sizes for the optimizer to check."""

    def __init__(self, mechanism: Mechanism) -> None:
        plan = mechanism.plan
        super().__init__(num_samples=plan.n, sample_rate=plan.q, steps=plan.steps_per_epoch)
        self.mechanism = mechanism
        self.pending = Pending()

    def __iter__(self) -> Iterator[list[int]]:
        # Each pass has its own record, so one that only evaluates, or ends early, leaves nothing behind.
        pending = Pending()
        for _ in range(self.steps):
            indices = self.mechanism.sample().tolist()
            pending.sizes.append(len(indices))
            self.pending = pending
            yield indices


class PoissonLoader(DPDataLoader):
    def __init__(self, loader: data.DataLoader, sampler: PoissonSampler) -> None:
        self.sample_rate, self.distributed = sampler.sample_rate, False
        dataset, collate = loader.dataset, loader.collate_fn
        if isinstance(collate, CollateFnWithEmpty):
            collate = collate.wrapped_collator_fn
        if type(dataset) is not data.TensorDataset:  # which draws nothing
            dataset = _SecretlyAugmented(dataset)
        options = {name: getattr(loader, name) for name in _KEPT_OPTIONS}
        # DPDataLoader's constructor would build its own sampler.
        data.DataLoader.__init__(
            self, dataset, batch_sampler=sampler, collate_fn=_Collate(collate, dataset), **options
        )


class _SecretlyAugmented(data.Dataset):
    """The same dataset, with its random draws kept secret. `generators` says why they must be."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset

    def __len__(self) -> int:
        return len(self._dataset)

    def __getitem__(self, index: Any) -> Any:
        return self._dataset[index]

    def __getitems__(self, indices: list[int]) -> Any:
        if not indices:
            return []
        with generators.secret(_CPU):
            if fetch := getattr(self._dataset, "__getitems__", None):
                return fetch(indices)
            return [self._dataset[index] for index in indices]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._dataset, name)


class _Collate:
    """The user's `collate_fn`, with secret draws, and an empty batch of the usual structure."""

    def __init__(self, collate: Callable[[Any], Any], dataset: Any) -> None:
        self._collate = collate
        with generators.restored(_CPU, others=True):
            rows = dataset.__getitems__([0]) if isinstance(dataset, _SecretlyAugmented) else [dataset[0]]
            self._empty = _emptied(collate(rows))

    def __call__(self, rows: Any) -> Any:
        if not len(rows):
            return copy.deepcopy(self._empty)
        if self._collate is data.default_collate:
            return self._collate(rows)
        with generators.secret(_CPU):
            return self._collate(rows)


def _emptied(batch: Any) -> Any:
    """A batch with the same structure, and no rows."""
    if isinstance(batch, Tensor):
        return batch.new_empty(0, *batch.shape[1:])
    if isinstance(batch, Mapping):
        emptied = copy.copy(batch) if isinstance(batch, MutableMapping) else {}
        emptied.update({key: _emptied(value) for key, value in batch.items()})
        return emptied
    if isinstance(batch, list | tuple):
        if all(isinstance(item, str | bytes | int | float) for item in batch):  # one item for each row
            return []
        items = [_emptied(item) for item in batch]
        return type(batch)(*items) if hasattr(batch, "_fields") else type(batch)(items)
    return None
