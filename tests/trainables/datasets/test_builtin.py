"""The real loaders, on small files in each dataset's own format, served from loopback."""

import functools
import gzip
import hashlib
import io
import pickle
import struct
import tarfile
import threading
import zipfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import scipy.io
import torch
from sklearn.datasets import load_digits
from torchvision import datasets

from trainables.config.dataset import EMNIST_SUBSETS
from trainables.config.task import Task
from trainables.datasets import downloads, load
from trainables.datasets.builtin import BUILTINS, EMNIST_CLASSES
from trainables.errors import UserError

RANDOM = np.random.default_rng(0)
SIZES = {"train": 30, "test": 10}
GREY = {part: RANDOM.integers(0, 256, (n, 1, 28, 28), dtype=np.uint8) for part, n in SIZES.items()}
COLOUR = {part: RANDOM.integers(0, 256, (n, 3, 32, 32), dtype=np.uint8) for part, n in SIZES.items()}
LABELS = {part: np.arange(n, dtype=np.uint8) % 10 for part, n in SIZES.items()}
# torchvision asks for a file once to follow redirects, and again to save it.
REQUESTS_PER_DOWNLOAD = 2
DOWNLOADED = [name for name in BUILTINS if name != "digits"]


def idx(array):
    return gzip.compress(struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes())


def idx_files(prefixes, transpose=False, first_label=0):
    files = {}
    for part, prefix in zip(SIZES, prefixes, strict=True):
        images = GREY[part][:, 0]
        files[f"{prefix}-images-idx3-ubyte.gz"] = idx(images.swapaxes(1, 2) if transpose else images)
        files[f"{prefix}-labels-idx1-ubyte.gz"] = idx(LABELS[part] + first_label)
    return files


def md5(content):
    return hashlib.md5(content).hexdigest()


def publish_mnist(patch, url):
    files = idx_files(["train", "t10k"])
    for loader in (datasets.MNIST, datasets.FashionMNIST, datasets.KMNIST):
        patch(loader, "mirrors", [url])
        patch(loader, "resources", [(name, md5(files[name])) for name, _ in loader.resources])
    return files


def publish_emnist(patch, url):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for subset in ("balanced", "letters"):
            files = idx_files([f"emnist-{subset}-{part}" for part in SIZES], True, int(subset == "letters"))
            for name, content in files.items():
                archive.writestr(f"gzip/{name}", content)
    patch(datasets.EMNIST, "url", f"{url}gzip.zip")
    patch(datasets.EMNIST, "md5", md5(packed.getvalue()))
    return {"gzip.zip": packed.getvalue()}


def publish_svhn(patch, url):
    files, parts = {}, {}
    for part in SIZES:
        name, packed = f"{part}_32x32.mat", io.BytesIO()
        labels = np.where(LABELS[part] == 0, 10, LABELS[part])[:, None]
        scipy.io.savemat(packed, {"X": COLOUR[part].transpose(2, 3, 1, 0), "y": labels})
        files[name], parts[part] = packed.getvalue(), [url + name, name, md5(packed.getvalue())]
    patch(datasets.SVHN, "split_list", parts)
    return files


def publish_cifar(patch, url):
    def batch(part, rows):
        return {"data": COLOUR[part][rows].reshape(-1, 3072), "labels": LABELS[part][rows].tolist()}

    members = {f"data_batch_{i + 1}": batch("train", slice(6 * i, 6 * i + 6)) for i in range(5)}
    members |= {"test_batch": batch("test", slice(None)), "batches.meta": {"label_names": list("abcdefghij")}}
    members = {name: pickle.dumps(value, protocol=2) for name, value in members.items()}
    packed, loader = io.BytesIO(), datasets.CIFAR10
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(f"cifar-10-batches-py/{name}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    for key in ("train_list", "test_list"):
        patch(loader, key, [[name, md5(members[name])] for name, _ in getattr(loader, key)])
    patch(loader, "meta", {**loader.meta, "md5": md5(members["batches.meta"])})
    patch(loader, "url", url + loader.filename)
    patch(loader, "tgz_md5", md5(packed.getvalue()))
    return {loader.filename: packed.getvalue()}


@pytest.fixture(autouse=True)
def host(tmp_path, monkeypatch):
    """A loopback server that stands in for every dataset's host."""

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            if self.command == "GET":
                server.requests.append(self.path)

    folder = tmp_path / "host"
    folder.mkdir()
    server = ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=folder))
    server.folder, server.requests, server.url = folder, [], f"http://127.0.0.1:{server.server_port}/"
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(downloads, "DEBIAN_FASHION", tmp_path / "debian")
    for publish in (publish_mnist, publish_emnist, publish_svhn, publish_cifar):
        for name, content in publish(monkeypatch.setattr, server.url).items():
            (folder / name).write_bytes(content)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def assert_holds_the_files(data, name, whole):
    images, builtin = COLOUR if name in ("svhn", "cifar10") else GREY, BUILTINS[name]
    mean, std = (np.reshape(values, (-1, 1, 1)) for values in (builtin.mean, builtin.std))
    for part, rows in (("train", data.train), ("test", data.test)):
        inputs, targets = whole(rows)
        assert (inputs.dtype, targets.dtype) == (torch.float32, torch.int64)
        np.testing.assert_allclose(inputs, (images[part] / 255 - mean) / std, atol=1e-5)
        assert targets.tolist() == LABELS[part].tolist()


@pytest.mark.parametrize(
    "dataset", [*({"name": n} for n in DOWNLOADED), {"name": "emnist", "subset": "letters"}]
)
def test_each_format_is_downloaded_once_and_read(dataset, host, whole, capsys):
    task = Task(dataset=dataset, validation="test")
    assert_holds_the_files(load(task), dataset["name"], whole)
    assert set(Counter(host.requests).values()) == {REQUESTS_PER_DOWNLOAD}
    host.requests.clear()
    assert_holds_the_files(load(task), dataset["name"], whole)
    assert host.requests == []
    assert capsys.readouterr().out == ""


def test_loads_at_the_same_time_share_one_download(host):
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(load, [Task(dataset="mnist")] * 4))
    assert len({data.fingerprint for data in results}) == 1
    assert len(host.requests) == 4 * REQUESTS_PER_DOWNLOAD


@pytest.mark.parametrize("name", DOWNLOADED)
def test_with_no_network_following_the_message_works(name, host, tmp_path, whole):
    carried = host.folder.rename(tmp_path / "carried")
    task = Task(dataset=name, validation="test")
    with pytest.raises(UserError, match="Cannot download") as caught:
        load(task)
    first, *urls, _ = str(caught.value).splitlines()
    folder = tmp_path / first.partition("still packed, in ")[2].partition(", in place")[0]
    for url in urls:
        file = url.strip().removeprefix(host.url)
        (carried / file).rename(folder / file)
    assert_holds_the_files(load(task), name, whole)


def test_debians_fashion_mnist_needs_no_download(host, whole):
    downloads.DEBIAN_FASHION.mkdir()
    for name, content in idx_files(["train", "t10k"]).items():
        (downloads.DEBIAN_FASHION / name).write_bytes(content)
    assert_holds_the_files(load(Task(dataset="fashion-mnist", validation="test")), "fashion-mnist", whole)
    assert host.requests == []


def test_class_names_are_torchvisions():
    assert list(BUILTINS["fashion-mnist"].classes) == datasets.FashionMNIST.classes
    assert list(BUILTINS["kmnist"].classes) == datasets.KMNIST.classes
    for subset in EMNIST_SUBSETS:
        theirs = [name for name in datasets.EMNIST.classes_split_dict[subset] if name != "N/A"]
        assert list(EMNIST_CLASSES.get(subset, BUILTINS["emnist"].classes)) == theirs


def test_digits_are_scikit_learns(whole):
    data, reference = load(Task(dataset="digits")), load_digits()
    assert data.summary["rows"] == {"train": 1294, "validation": 143, "test": 360}
    assert data.input_shape == (1, 8, 8)
    inputs, targets = whole(data.train)
    np.testing.assert_allclose(inputs[:, 0], (reference.images[data.train.positions] - 4) / 8)
    assert targets.tolist() == reference.target[data.train.positions].tolist()
