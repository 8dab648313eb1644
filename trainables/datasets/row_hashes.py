"""A 64-bit hash of each row, which depends on that row alone.

The hashes decide which rows are held out, so stored sweeps rely on them: never change one.
"""

import hashlib
from collections.abc import Iterable

import numpy as np
import torch
from numpy.typing import NDArray

from trainables.datasets.storage import batches
from trainables.rows import Rows

Hashes = NDArray[np.uint64]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def mix(values: Hashes) -> Hashes:
    """SplitMix64's finaliser: each bit of a value flips about half the bits of its result."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        values = (values ^ (values >> np.uint64(shift))) * np.uint64(factor)
    return values ^ (values >> np.uint64(31))


def combine(first: Hashes, second: Hashes) -> Hashes:
    return mix(first * _GOLDEN + second)


def of_bytes(items: Iterable[bytes]) -> Hashes:
    digests = b"".join(hashlib.blake2b(item, digest_size=8).digest() for item in items)
    return np.frombuffer(digests, "<u8").astype(np.uint64)


def of_texts(texts: Iterable[str]) -> Hashes:
    return of_bytes(text.encode(errors="surrogatepass") for text in texts)


def of_array(values: np.ndarray) -> Hashes:
    """Of the values, whatever their type: one other row can make NumPy save whole numbers as floats."""
    return of_bytes((row.astype("<f8") + 0.0).tobytes() for row in values.reshape(len(values), -1))


def of_rows(rows: Rows) -> Hashes:
    """Of each row's input and target, as a model gets them."""
    return np.concatenate(
        [
            combine(of_array(x.cpu().to(torch.float64).numpy()), of_array(y.cpu().numpy()))
            for x, y in batches(rows, 256)
        ]
    )
