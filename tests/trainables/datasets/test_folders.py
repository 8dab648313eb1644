import shutil

import numpy as np
import pytest
import torch
from PIL import Image

from trainables.config.task import Task
from trainables.datasets import folders, load
from trainables.datasets.images import read_image
from trainables.errors import UserError

GREY = np.random.default_rng(0).integers(0, 256, (40, 10, 12), dtype=np.uint8)


@pytest.fixture
def root(tmp_path):
    for index, pixels in enumerate(GREY):
        path = tmp_path / "my scans" / ("abîmé" if index < 20 else "sain") / f"{index:02}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(path)
    return tmp_path / "my scans"


def read(root, **dataset):
    return load(Task(dataset={"path": root, **dataset}))


def test_pixels_are_scaled_by_the_validation_images(root, whole):
    data = read(root)
    assert (data.classes, data.input_shape) == (("abîmé", "sain"), (1, 10, 12))
    validation = GREY[data.val.positions]
    inputs, targets = whole(data.train)
    expected = (GREY[data.train.positions] - validation.mean()) / validation.std()
    np.testing.assert_allclose(inputs[:, 0], expected, atol=1e-5)
    assert targets.tolist() == (data.train.positions >= 20).tolist()


def test_a_training_image_changes_no_other_and_is_not_served_from_the_cache(root, whole):
    before = read(root)
    Image.new("RGB", (300, 200), "red").save(sorted(root.glob("*/*"))[before.train.positions[0]])
    after = read(root)
    assert after.preprocessing == before.preprocessing
    assert torch.equal(whole(after.train)[0][1:], whole(before.train)[0][1:])
    assert len(whole(after.train)[0][0].unique()) == 1


def test_images_are_decoded_once(root, monkeypatch):
    first = read(root)
    monkeypatch.setattr(folders, "read_image", None)
    assert read(root).fingerprint == first.fingerprint


def test_clutter_and_the_folders_place_do_not_matter(root, tmp_path):
    moved = shutil.copytree(root, tmp_path / "elsewhere")
    for name in (".DS_Store", "sain/._20.png", "sain/Thumbs.db", "sain/notes.txt", "README"):
        (moved / name).write_text("clutter")
    (moved / ".ipynb_checkpoints").mkdir()
    data = read(moved)
    assert data.fingerprint == read(root).fingerprint
    assert "left out: 'README', 'notes.txt'." in data.warnings[0]


def test_train_val_and_test_folders(root, tmp_path):
    for name in ("Train", "valid", "test"):
        shutil.copytree(root, tmp_path / "sets" / name)
    shutil.rmtree(tmp_path / "sets/test/abîmé")
    data = read(tmp_path / "sets", image_size=[16, 8], channels=3)
    assert data.summary["rows"] == {"train": 40, "validation": 40, "test": 20}
    assert data.input_shape == (3, 16, 8)
    assert data.test.take(torch.tensor([0]))[1] == 1


def test_a_class_may_be_called_train(root):
    (root / "sain").rename(root / "train")
    assert read(root).classes == ("abîmé", "train")


def test_large_images_are_scaled_down(root):
    for path in root.glob("*/*"):
        Image.new("RGB", (256, 128), "red").save(path)
    assert read(root).input_shape == (3, 32, 64)


def rotated(path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(GREY[0])).save(path, "PNG", exif=exif)


FORMS = {
    "colour": lambda path: Image.fromarray(GREY[0]).convert("RGB").save(path, "BMP"),
    "palette": lambda path: Image.fromarray(GREY[0]).convert("P").save(path, "PNG"),
    "opaque alpha": lambda path: Image.fromarray(GREY[0]).convert("RGBA").save(path, "PNG"),
    "ink on nothing": lambda path: Image.fromarray(np.dstack([GREY[0] * 0, 255 - GREY[0]])).save(path, "PNG"),
    "16 bits": lambda path: Image.fromarray(GREY[0].astype(np.uint16) * 257).save(path, "PNG"),
    "cmyk": lambda path: Image.fromarray(GREY[0]).convert("CMYK").save(path, "TIFF"),
    "rotated by a camera": rotated,
}


@pytest.mark.parametrize("form", FORMS)
def test_the_same_picture_in_other_forms(tmp_path, form):
    FORMS[form](tmp_path / "picture.png")
    np.testing.assert_array_equal(read_image(tmp_path / "picture.png", (1, 10, 12))[0], GREY[0])


def test_refusals(root, monkeypatch):
    with pytest.raises(UserError, match="has no images in folders"):
        read(root / "sain")
    with pytest.raises(UserError, match="label does not apply to a folder of images"):
        read(root, label="outcome")
    with pytest.raises(UserError, match="the label 'sain' is not among the classes"):
        read(root, classes=["abîmé", "other"])
    damaged = root / "sain/25.png"
    damaged.write_bytes(damaged.read_bytes()[:80])
    with pytest.raises(UserError, match=r"Cannot read .*25.png"):
        read(root)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    with pytest.raises(UserError, match="has over 100 pixels"):
        read(root)
    (root / "sain/loop").symlink_to(root / "sain")
    with pytest.raises(UserError, match="over 20 folders deep"):
        read(root)
