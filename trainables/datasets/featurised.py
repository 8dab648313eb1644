"""Replace a dataset's inputs with fixed features, cached under a hash of the rows that they come from."""

import functools
import hashlib
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from rich.console import Console
from rich.progress import track

from trainables.basics import hub
from trainables.basics.cache import cached_array
from trainables.basics.packing import Packing
from trainables.config.model import FeatureSpec
from trainables.datasets.digest import digest, is_repeatable
from trainables.datasets.storage import batches, source_of, targets_of, with_source
from trainables.errors import UserError
from trainables.features import Extractor
from trainables.rows import Rows, TensorRows

ROWS_AT_ONCE = 128


def with_features(
    spec: FeatureSpec, sets: Sequence[Rows], packing: Packing | None = None, *, lazy: bool = False
) -> list[Rows]:
    """The training, validation and any test rows, in that order, with features in place of inputs.

    If `lazy`, a row's are computed each time that it is taken. That suits a look at a few rows.
    """
    sample = sets[1].take(torch.arange(min(len(sets[1]), ROWS_AT_ONCE)))[0]
    if spec.backbone and sample.ndim == 4 and outside_0_to_1(sample).any():
        raise UserError(
            f"{spec.title} needs pixels from 0 to 1, but the validation rows run from {sample.min():.3g} "
            f"to {sample.max():.3g}. Give it images that are not standardised."
        )
    extractor = functools.cache(lambda: Extractor(spec, tuple(sample.shape[1:]), packing))
    if not all(map(is_repeatable, sets)):
        raise UserError(
            "The dataset gives different values each time that it is read, but features are computed once. "
            "Remove its random augmentation, or remove `features`."
        )
    if lazy:
        return [_Lazy(rows, extractor(), targets_of(rows)) for rows in sets]
    used: Counter[int] = Counter()
    for rows in sets:
        used[id(source_of(rows))] += len(rows)
    # The features of a whole source serve every way of splitting it. For a small part, they are wasted work.
    sources = {id(source): source for source in map(source_of, sets) if 2 * used[id(source)] > len(source)}
    whole = {key: _cached(spec, source, extractor) for key, source in sources.items()}
    return [
        with_source(rows, whole[key])
        if (key := id(source_of(rows))) in whole
        else _cached(spec, rows, extractor)
        for rows in sets
    ]


def outside_0_to_1(images: torch.Tensor) -> torch.Tensor:
    """For each image, whether it has a pixel that a backbone was not trained for."""
    return ((images < -0.01) | (images > 1.01)).flatten(1).any(dim=1)


@dataclass(frozen=True)
class _Lazy:
    rows: Rows
    extractor: Extractor
    targets: torch.Tensor

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, indices: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        inputs, targets = self.rows.take(indices)
        return self.extractor(inputs), targets


def _cached(spec: FeatureSpec, rows: Rows, extractor: Callable[[], Extractor]) -> Rows:
    return cached_features(spec, rows, extractor, show_progress=True)


def cached_features(
    spec: FeatureSpec, rows: Rows, extractor: Callable[[], Extractor], *, show_progress: bool
) -> TensorRows:
    """It checks nothing. A progress bar shows how many rows there are."""

    def chunks() -> Iterator[np.ndarray]:
        extract, console = extractor(), Console(stderr=True)
        title = f"Computing {spec.title} features"
        if console.is_terminal and not show_progress:
            console.print(f"{title}, once for this machine.", markup=False, highlight=False)
        for inputs, _ in track(
            batches(rows, ROWS_AT_ONCE),
            title,
            total=math.ceil(len(rows) / ROWS_AT_ONCE),
            console=console,
            transient=True,
            disable=not (console.is_terminal and show_progress),
        ):
            yield extract(inputs).numpy()

    # A folder's weights can change under the same name.
    source = (
        hub.digest(str(spec.backbone)) if spec.name == "hf" else spec.model_dump_json(exclude_defaults=True)
    )
    key = hashlib.sha256((source + digest(rows)).encode()).hexdigest()
    features = cached_array(f"{spec.name}-{key[:32]}", len(rows), chunks)
    return TensorRows(torch.from_numpy(features), targets_of(rows))
