import sys

import numpy as np
import pytest
import torch
from kymatio.scattering2d.frontend.torch_frontend import ScatteringTorch2D
from PIL import Image

from trainables.config.model import FeatureSpec
from trainables.config.task import Task
from trainables.datasets import featurised, load
from trainables.errors import UserError
from trainables.features import Extractor
from trainables.features.scattering import Scattering

pytestmark = pytest.mark.usefixtures("cache")

BACKBONE = "timm/resnet18.a1_in1k"


def images(*shape):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(0))


def kymatio(x):
    return ScatteringTorch2D(J=2, shape=x.shape[2:], L=8)(x.contiguous()).flatten(1, 2)


@pytest.mark.parametrize("shape", [(1, 28, 28), (3, 32, 32), (1, 8, 8), (2, 13, 22)])
def test_scattering_equals_kymatios(shape):
    x = images(3, *shape)
    # kymatio takes π as 3.1415, which moves each filter by 3e-5.
    torch.testing.assert_close(Scattering(*shape[1:])(x), kymatio(x), rtol=2e-4, atol=1e-7)


def test_a_datasets_features_are_the_normalised_scattering_of_its_pixels(whole):
    plain, data = load(Task(dataset="digits")), load(Task(dataset="digits", features="scattering"))
    inputs, targets = whole(plain.val)
    expected = torch.nn.functional.group_norm(kymatio((inputs * 8 + 4) / 16), 27)
    torch.testing.assert_close(whole(data.val), (expected, targets), rtol=0, atol=1e-3)
    assert data.input_shape == (81, 2, 2)


def test_a_rows_features_do_not_depend_on_its_batch():
    x, extract = images(12, 1, 28, 28), Extractor(FeatureSpec(name="scattering"), (1, 28, 28))
    changed = torch.cat([x[:1], 1e6 * x[1:]])
    assert extract(x).shape == (12, 81, 7, 7)
    assert torch.equal(extract(changed)[0], extract(x)[0])


def test_features_are_computed_once_for_every_split(monkeypatch, whole):
    first = load(Task(dataset="digits", features="scattering"))
    monkeypatch.setattr(featurised, "Extractor", None)
    second = load(Task(dataset="digits", features="scattering", validation=0.3))
    assert torch.equal(whole(first.test)[0], whole(second.test)[0])


def test_the_cache_follows_content_and_settings(tmp_path, whole):
    def features(x, **settings):
        np.savez(tmp_path / "rows.npz", x=x.numpy(), y=np.arange(40) % 2)
        task = Task(dataset=tmp_path / "rows.npz", features={"name": "scattering", **settings})
        return whole(load(task).train)[0]

    x = images(40, 1, 8, 8)
    assert not torch.equal(features(x), features(x.flip(0)))
    assert not torch.equal(features(x), features(x, groups=9))


def test_a_few_rows_cost_only_their_own_features(cache, whole):
    part = load(Task(dataset={"name": "digits", "train_rows": 50}, features="scattering"))
    assert sorted(len(np.load(file)) for file in cache.rglob("scattering*.npy")) == [50, 143, 360]
    full = load(Task(dataset="digits", features="scattering"))
    torch.testing.assert_close(whole(part.val), whole(full.val))


@pytest.mark.parametrize(
    ("body", "features", "message"),
    [
        ("torch.rand(40, 5), Y", "scattering", "need images"),
        ("torch.rand(40, 1, 4, 4), Y", "scattering", "at least 8 pixels"),
        ("torch.rand(40, 1, 8, 8), Y", {"name": "scattering", "groups": 2}, "Choose from: 1, 3, 9, 27, 81"),
        ("Noisy(Y)", "scattering", "Remove its random augmentation"),
        ("torch.randn(40, 3, 8, 8), Y", BACKBONE, "needs pixels from 0 to 1"),
        ("torch.rand(40, 3, 8, 8), Y", "timm/resnett18", "timm has no model called resnett18"),
    ],
)
def test_refusals(tmp_path, body, features, message):
    (tmp_path / "rows.py").write_text(
        "import torch\nY = torch.arange(40) % 2\n"
        "class Noisy(torch.utils.data.TensorDataset):\n"
        "    def __getitem__(self, i): return torch.rand(1, 8, 8), Y[i]\n"
        f"def make(): return {body}\n"
    )
    with pytest.raises(UserError, match=message):
        load(Task(dataset=f"{tmp_path}/rows.py:make", features=features))


@pytest.mark.needs("resnet18")
def test_a_backbone_gives_what_timms_own_pipeline_does():
    import timm  # Slow to import, and `make test` collects this file too.

    pixels = (images(2, 224, 224, 3) * 255).byte()
    state = torch.get_rng_state()
    extract = Extractor(FeatureSpec.model_validate(BACKBONE), (3, 224, 224))
    assert torch.equal(torch.get_rng_state(), state)

    model = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model) | {"crop_pct": 1.0})
    with torch.no_grad():
        pooled = model(torch.stack([transform(Image.fromarray(image.numpy())) for image in pixels]))
    expected = (pooled - pooled.mean(1, keepdim=True)) / pooled.std(1, correction=0, keepdim=True)
    torch.testing.assert_close(extract(pixels.permute(0, 3, 1, 2) / 255), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.needs("resnet18")
def test_a_backbone_on_small_grey_images_separates_the_classes(whole):
    dataset = {"name": "digits", "train_rows": 100}
    data = load(Task(dataset=dataset, features={"name": BACKBONE, "image_size": 32}, validation=50))
    (train, labels), (test, truth) = whole(data.train), whole(data.test)
    assert data.input_shape == (512,)
    assert (labels[torch.cdist(test, train).argmin(1)] == truth).float().mean() > 0.4


def test_without_timm_the_message_says_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "timm", None)
    with pytest.raises(UserError, match="pip install timm"):
        Extractor(FeatureSpec.model_validate(BACKBONE), (3, 8, 8))


@pytest.mark.needs("fashion-mnist")
def test_whitening_decorrelates_real_images_one_row_at_a_time(whole):
    fashion = load(Task(dataset={"name": "fashion-mnist", "train_rows": 100}))
    x = whole(fashion.train)[0]
    x = (x - x.min()) / (x.max() - x.min())
    plain, white = (Extractor(FeatureSpec(name="scattering", whiten=on), (1, 28, 28)) for on in (False, True))

    def largest_share(features):
        variances = torch.linalg.svdvals(features.movedim(1, -1).reshape(-1, 81)) ** 2
        return variances[0] / variances.sum()

    assert largest_share(white(x)) < largest_share(plain(x)) / 3
    torch.testing.assert_close(white(torch.cat([x[:1], 1e3 * x[1:5]]))[0], white(x[:5])[0])
    colour = Extractor(FeatureSpec(name="scattering", whiten=True, groups=81), (3, 28, 28))
    torch.testing.assert_close(colour(x[:2].repeat(1, 3, 1, 1))[:, 81:162], white(x[:2]), atol=2e-3, rtol=0)
