"""Made-up rows in the shape that a fit's survey found. A model is built, checked and saved with these."""

import torch
from pydantic import TypeAdapter
from torch import nn

from trainables.config.task import Task
from trainables.datasets import Data
from trainables.datasets.tables import Layout
from trainables.datasets.unlabelled import Preprocessing
from trainables.features import Extractor
from trainables.models.build import build_model
from trainables.rows import TensorRows
from trainables.survey.findings import Findings


def stand_in(task: Task, findings: Findings) -> Data:
    encoding: Preprocessing = TypeAdapter(Preprocessing).validate_python(findings.preprocessing)
    shape = (encoding.width,) if isinstance(encoding, Layout) else encoding.shape
    inputs = torch.ones(2, *shape, dtype=getattr(torch, getattr(encoding, "dtype", "float32")))
    if task.features:
        inputs = Extractor(task.features, shape)(inputs)
    rows = TensorRows(inputs, torch.arange(2))
    classes, shape = tuple(findings.classes), tuple(inputs.shape[1:])
    return Data(rows, rows, None, shape, classes, "", (), {}, findings.preprocessing)


def new_model(task: Task, made_up: Data, seed: int = 0) -> nn.Module:
    """`seed` decides its first weights, which need not be secret."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return build_model(task, made_up)
