"""A whole trial of each kind of model keeps its tensors on one device."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.long

CODE = """
import torch
from torch import nn

def images(): return torch.rand(40, 1, 8, 8), torch.arange(40) % 2
def colours(): return torch.rand(40, 3, 16, 16), torch.arange(40) % 2
def tokens(): return torch.randint(9, (40, 5)), torch.arange(40) % 2
def named(): return {"left": torch.rand(40, 3), "right": torch.rand(40, 2)}, torch.arange(40) % 2

class Sequences(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.recurrent = nn.Embedding(9, 8), nn.GRU(8, 8, batch_first=True)
        self.attention = nn.TransformerEncoderLayer(8, 2, 8, batch_first=True)
        self.head = nn.Linear(8, 2)

    def forward(self, x):
        return self.head(self.attention(self.recurrent(self.words(x))[0]).mean(1))

class Two(nn.Linear):
    def forward(self, left, right):
        return super().forward(torch.cat([left, right], 1))

class Mixed(nn.Linear):
    def forward(self, x):
        return super().forward(x.flatten(1)) + torch.ones(2)

def two(): return Two(5, 2)
def mixed(): return Mixed(64, 2)
"""


def recipes(tiny):
    def made(name):
        return {"factory": f"code.py:{name}"}

    def table(label="kind", **keys):
        return {"path": "rows.csv", "label": label, "ignore": ["said"], "pieces": 4} | keys

    images, text = (
        {"dataset": made("images")},
        {"dataset": table(text="said", ignore=["size", "who", "big", "odd"])},
    )
    return {
        "linear": images | {"model": "linear", "method": "dpsgd", "clipping": "classic", "momentum": 0.9},
        "mlp": images | {"model": "mlp", "optimizer": "adam", "ema": 0.9, "weight_decay": 0.01},
        "cnn": images | {"model": "cnn", "method": "dp2", "projection": "layerwise"},
        "resnet20": images | {"model": "resnet20"},
        "loop": images | {"model": "cnn", "speed": {"gradients": "reference"}},
        "sequences": {"dataset": made("tokens"), "model": made("Sequences")},
        "named inputs": {"dataset": made("named"), "model": made("two")},
        "class weights": {"dataset": table(), "class_weights": "balanced", "metric": "auc"},
        "people": {"dataset": table(person="who")},
        "regression": {"dataset": table("size"), "task": "regression"},
        "multilabel": {"dataset": table(["big", "odd"]), "task": "multilabel"},
        "bert": text | {"model": {"hf": str(tiny("bert"))}},
        "bert, LoRA": text | {"model": {"hf": str(tiny("bert")), "lora": 2}},
        "gpt2, LoRA": text | {"model": {"hf": str(tiny("gpt2")), "lora": 2}},
        "vit, LoRA": {"dataset": made("colours"), "model": {"hf": str(tiny("vit")), "lora": 2}},
        "mixed": images | {"model": made("mixed")},
    }


def test_no_trial_mixes_the_cpu_with_the_gpu(tiny, tmp_path):
    rows = np.arange(90)
    columns = {"size": rows * 1.5, "who": rows // 2, "kind": rows % 2, "big": rows > 40, "odd": rows % 2 == 1}
    said = [" ".join(["good", "film"] * (1 + row % 3)) for row in rows]
    pd.DataFrame(columns | {"said": said}).to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "code.py").write_text(CODE)
    usual = {"method": "d2p2", "sigma": 1, "batch_size": 16, "lr": 0.1, "epochs": 2, "validation": 0.3}
    wanted = {name: usual | keys for name, keys in recipes(tiny).items()}
    (tmp_path / "recipes.json").write_text(json.dumps(wanted))

    command = [sys.executable, "-P", Path(__file__).with_name("fake_cuda.py"), "recipes.json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    found = dict(map(json.loads, done.stdout.splitlines()))
    assert "on the same device" in found.pop("mixed", ""), done.stderr
    del wanted["mixed"]
    assert found == dict.fromkeys(wanted, "Fake GPU, fast") | {"loop": "Fake GPU, loop"}, done.stderr
