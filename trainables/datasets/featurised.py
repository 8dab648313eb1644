"""Replace a dataset's inputs with fixed features, cached under a hash of the rows that they come from."""

import functools
import hashlib
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from rich.console import Console
from rich.progress import track

from trainables.cache import cached_array
from trainables.config.task import FeatureSpec
from trainables.datasets.digest import digest, is_repeatable
from trainables.datasets.storage import batches, source_of, targets_of, with_source
from trainables.errors import UserError
from trainables.features import Extractor
from trainables.rows import Rows, TensorRows

ROWS_AT_ONCE = 128


def with_features(spec: FeatureSpec, sets: Sequence[Rows]) -> list[Rows]:
    """The training, validation and any test rows, in that order, with features in place of inputs."""
    sample = sets[1].take(torch.arange(min(len(sets[1]), ROWS_AT_ONCE)))[0]
    if spec.backbone and sample.ndim == 4 and (sample.min() < -0.01 or sample.max() > 1.01):
        raise UserError(
            f"{spec.title} needs pixels from 0 to 1, but the validation rows run from {sample.min():.3g} "
            f"to {sample.max():.3g}. Give it images that are not standardised."
        )
    extractor = functools.cache(lambda: Extractor(spec, tuple(sample.shape[1:])))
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


def _cached(spec: FeatureSpec, rows: Rows, extractor: Callable[[], Extractor]) -> Rows:
    if not is_repeatable(rows):
        raise UserError(
            "The dataset gives different values each time that it is read, but features are computed once. "
            "Remove its random augmentation, or remove `features`."
        )

    def chunks() -> Iterator[np.ndarray]:
        extract, console = extractor(), Console(stderr=True)
        for inputs, _ in track(
            batches(rows, ROWS_AT_ONCE),
            f"Computing {spec.title} features",
            total=math.ceil(len(rows) / ROWS_AT_ONCE),
            console=console,
            transient=True,
            disable=not console.is_terminal,
        ):
            yield extract(inputs).numpy()

    key = hashlib.sha256((spec.model_dump_json(exclude_defaults=True) + digest(rows)).encode()).hexdigest()
    features = cached_array(f"{spec.name}-{key[:32]}", len(rows), chunks)
    return TensorRows(torch.from_numpy(features), targets_of(rows))
