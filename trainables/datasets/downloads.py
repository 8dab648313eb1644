"""Fetch the built-in datasets: from the system's copy if there is one, or else through torchvision."""

import contextlib
import gzip
import socket
import sys
from collections.abc import Iterator
from http.client import HTTPException
from pathlib import Path
from typing import Any

import numpy as np

from trainables.basics.cache import cache_folder, locked
from trainables.errors import UserError

DEBIAN_FASHION = Path("/usr/share/datasets/fashion-mnist")
TORCHVISION = {
    "mnist": "MNIST",
    "fashion-mnist": "FashionMNIST",
    "kmnist": "KMNIST",
    "emnist": "EMNIST",
    "svhn": "SVHN",
    "cifar10": "CIFAR10",
}
TIMEOUT_SECONDS = 30


def fetch(name: str, subset: str | None, *, train: bool) -> tuple[np.ndarray, np.ndarray]:
    """Upright images as bytes of shape (rows, channels, height, width), and labels counted from 0."""
    files = sorted(DEBIAN_FASHION.glob(f"{'train' if train else 't10k'}-*-ubyte.gz"))
    if name == "fashion-mnist" and len(files) == 2:
        return _read_idx(files[0])[:, None], _read_idx(files[1]).astype(np.int64)

    dataset = _through_torchvision(name, subset, train)
    images = np.asarray(dataset.data)
    labels = np.asarray(dataset.labels if name == "svhn" else dataset.targets).astype(np.int64)
    if name == "cifar10":
        images = images.transpose(0, 3, 1, 2)
    if name == "emnist":
        # Its files hold each image transposed, and count the letters from 1.
        images = images.transpose(0, 2, 1)
        if subset == "letters":
            labels -= 1
    return images[:, None] if images.ndim == 3 else images, labels


def _read_idx(path: Path) -> np.ndarray:
    content = gzip.decompress(path.read_bytes())
    dimensions = content[3]
    shape = np.frombuffer(content, ">u4", count=dimensions, offset=4)
    return np.frombuffer(content, np.uint8, offset=4 + 4 * dimensions).reshape(shape)


def _through_torchvision(name: str, subset: str | None, train: bool) -> Any:
    import torchvision

    loader = getattr(torchvision.datasets, TORCHVISION[name])
    root = cache_folder() / "downloads"
    options: dict[str, Any] = {"split": "train" if train else "test"} if name == "svhn" else {"train": train}
    if subset:
        options["split"] = subset
    with locked(f"download-{name}"), _socket_timeout(), contextlib.redirect_stdout(sys.stderr):
        try:
            return loader(root, download=True, **options)
        except (OSError, RuntimeError, EOFError, ValueError, AssertionError, HTTPException) as error:
            folder, urls = _manual_download(name, loader, root)
            reason = (str(error).strip().splitlines() or [type(error).__name__])[-1].rstrip(".")
            raise UserError(
                f"Cannot download or read {name}: {reason}. Fetch these files on any machine and put them, "
                f"still packed, in {folder}, in place of whatever is there of this dataset:\n"
                + "".join(f"  {url}\n" for url in urls)
                + "D2P2_CACHE sets the cache folder."
            ) from error


def _manual_download(name: str, loader: Any, root: Path) -> tuple[Path, list[str]]:
    if name == "svhn":
        return root, [loader.split_list[part][0] for part in ("train", "test")]
    if name == "cifar10":
        return root, [loader.url]
    urls = [loader.url] if name == "emnist" else [loader.mirrors[0] + file for file, _ in loader.resources]
    return root / loader.__name__ / "raw", urls


@contextlib.contextmanager
def _socket_timeout() -> Iterator[None]:
    # torchvision sets no timeout, so a firewall that drops packets would stall it.
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(TIMEOUT_SECONDS)
    try:
        yield
    finally:
        socket.setdefaulttimeout(before)
