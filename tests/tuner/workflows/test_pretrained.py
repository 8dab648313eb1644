"""Text and pretrained models, on tiny ones that need no download."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file

import trainables
from tests.pretrained import padded, write_model
from trainables import UserError, datasets
from trainables.basics import hub
from trainables.config.recipe import Recipe
from trainables.training.run import Run
from trainables.workers.checkpoint import checkpoint_of, restore

REVIEWS = {"path": "reviews.csv", "label": "liked", "text": "review"}


@pytest.fixture
def reviews(call):
    """Either the text or the stars tell the label, so a model needs both."""
    random = np.random.default_rng(0)
    liked, is_told = random.random((2, 900)) < 0.5
    words = np.where(is_told, np.where(liked, "good good", "bad bad"), "long")
    texts = [
        " ".join([*random.choice(["the", "film", "was"], random.integers(1, 5)), word]) for word in words
    ]
    frame = pd.DataFrame({"review": texts, "stars": np.where(is_told, 3, 1 + 4 * liked), "liked": liked})
    frame.to_csv("reviews.csv", index=False)
    return frame


@pytest.mark.parametrize("way", ["run", "fit"])
def test_frozen_features_of_text_beside_other_columns(way, job, reviews, tiny):
    folder = shutil.copytree(tiny("bert"), "encoder")
    model, _ = job(way, {"dataset": REVIEWS, "features": "hf/encoder"})
    assert np.mean(model.predict_frame(reviews)["prediction"] == reviews["liked"]) > 0.9
    write_model(folder, "bert", seed=1)
    with pytest.raises(UserError, match="not those that this model was trained on"):
        trainables.load_model("model")


@pytest.mark.parametrize("way", ["run", "fit"])
def test_lora_saves_only_what_was_trained_and_opens_in_plain_peft(way, job, reviews, tiny):
    base = str(tiny("bert"))
    keys = {"dataset": REVIEWS | {"ignore": "stars"}, "model": {"hf": base, "lora": 2}, "epochs": 1}
    model, _ = job(way, keys | {"trials": 1, "space": {"model.lora": [3], "batch_size": 100}})
    assert sum(file.stat().st_size for file in Path("model").glob("*.safetensors")) < 50_000
    assert json.loads(Path("model/model.json").read_text())["base"]["name"] == base
    assert json.loads(Path("model/adapter_config.json").read_text())["r"] == 3
    library = hub.library()
    plain = library.AutoModelForSequenceClassification.from_pretrained(base, num_labels=2)
    plain = hub.library("peft").PeftModel.from_pretrained(plain, "model").eval()
    texts = ["the film was very good", "bad"]
    logits = plain(
        **library.AutoTokenizer.from_pretrained(base)(texts, padding=True, return_tensors="pt")
    ).logits
    assert model.predict_proba(texts) == pytest.approx(logits.softmax(1).detach().numpy(), abs=1e-5)
    assert any(each.any() for name, each in load_file("model/model.safetensors").items() if "lora_B" in name)


def test_a_checkpoint_leaves_out_the_base_and_resumes_exactly(reviews, tiny):
    model = {"hf": str(tiny("gpt2")), "lora": 2}
    recipe = Recipe(dataset=REVIEWS, model=model, sigma=1, batch_size=300, epochs=2, lr=0.1)
    data = datasets.load(recipe)
    first, second = (Run(recipe, data, torch.device("cpu"), seed=0) for _ in range(2))
    assert first.epoch()["gradients"] == "fast"
    checkpoint = checkpoint_of(first)
    assert len(checkpoint) < 50_000
    restore(second, checkpoint)
    assert second.epoch()["val_loss"] == first.epoch()["val_loss"]


@pytest.mark.long
def test_images_are_fine_tuned_with_batchnorm_frozen(job, tiny):
    keys = {"dataset": "digits", "model": {"hf": tiny("resnet")}, "epochs": 1, "trials": 1, "repeats": 0}
    model, _ = job("run", keys | {"space": {"batch_size": 400}})
    assert len(model.predict(np.full((3, 8, 8), 9))) == 3


LANGUAGE_MODEL = """
from torch.nn import functional as F
from tests.pretrained import padded
from trainables.basics import hub

def rows():
    batch = padded([4 + row % 5 for row in range(400)], 8)
    cut = [ids[mask == 1] % 7 + 2 for ids, mask in zip(*batch.values())]
    return [{"input_ids": ids, "attention_mask": ids * 0 + 1, "labels": ids} for ids in cut]

def build(base):
    peft = hub.library("peft")
    model = hub.library().AutoModelForCausalLM.from_pretrained(base)
    return peft.get_peft_model(model, peft.LoraConfig(r=2, fan_in_fan_out=True))

def loss(logits, labels):
    return F.cross_entropy(logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten())
"""


@pytest.mark.parametrize("way", ["run", "fit"])
@pytest.mark.long
def test_a_language_model_through_a_factory_and_a_loss(way, job, tiny, call):
    Path("code.py").write_text(LANGUAGE_MODEL)
    keys = {
        "task": "custom",
        "dataset": {"factory": "code.py:rows", "max_length": 12},
        "model": {"factory": "code.py:build", "args": {"base": tiny("gpt2")}},
        "loss": "code.py:loss",
    }
    model, _ = job(way, keys | {"epochs": 1, "trials": 1, "space": {"batch_size": 100}})
    assert Path("model/model.safetensors").stat().st_size < 50_000
    np.savez("new.npz", **padded([3, 5], 6))
    assert len(call("predict", "model", "new.npz").splitlines()) == 3
    assert np.shape(model.predict(padded([3, 5], 6))) == (2, 12)


def test_free_text_that_is_left_out_names_the_key_for_it(call):
    rows = {"note": [f"seen on ward {row} today" for row in range(300)], "age": range(300), "y": [0, 1] * 150}
    pd.DataFrame(rows).to_csv("notes.csv", index=False)
    assert "set dataset.text to 'note'" in call(
        "plan", "--set", "dataset.path=notes.csv", "--set", "dataset.label=y"
    )


def test_a_model_brings_no_code_and_no_pickle(tiny, tmp_path):
    folder = shutil.copytree(tiny("bert"), tmp_path / "model")
    (folder / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    config = json.loads((folder / "config.json").read_text())
    code = {"auto_map": {"AutoConfig": "own.Config", "AutoModel": "own.Model"}, "model_type": "own"}
    (folder / "config.json").write_text(json.dumps(config | code))
    with pytest.raises(UserError, match="No code is taken"):
        hub.config_of(str(folder))
    assert not (tmp_path / "ran").exists()
    (folder / "config.json").write_text(json.dumps(config | {"attn_implementation": "someone/kernel"}))
    assert (
        hub.load("AutoModel", str(folder), hub.config_of(str(folder)))[0].config._attn_implementation
        == "sdpa"
    )
    assert os.environ["USE_HUB_KERNELS"] == "0"
    pickled = shutil.copytree(tiny("bert"), tmp_path / "pickled")
    (pickled / "model.safetensors").rename(pickled / "pytorch_model.bin")
    with pytest.raises(UserError, match="no safetensors weights"):
        hub.folder_of(str(pickled))


def test_the_slow_loop_reaches_the_user_with_its_reason(call, trials_in_process):
    forward = "def forward(self, x): return super().forward(x.flatten(1)) + 0 * x.max().item()"
    Path("net.py").write_text(
        f"import torch\nclass Net(torch.nn.Linear):\n {forward}\ndef build(): return Net(64, 10)"
    )
    keys = ["dataset=digits", "model=net.py:build", "trials=1", "epochs=1", "repeats=0"]
    said = call("run", "--out", "sweep", *(part for key in keys for part in ("--set", key)), stderr=True)
    assert "slower loop over single rows, with the same result: vmap" in said
    (row,) = json.loads(call("results", "sweep", "--json"))
    assert (row["gradients"], row["device"]) == ("loop", "cpu")
    assert row["rows_per_second"] > 0
