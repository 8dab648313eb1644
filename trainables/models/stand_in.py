"""Made-up rows in the shape that a fit's survey found. A model is built, checked and saved with these."""

from dataclasses import replace

import torch
from pydantic import TypeAdapter
from torch import nn

from trainables.basics.devices import on_cpu
from trainables.config.task import Task
from trainables.datasets import Data
from trainables.datasets.posing import pose
from trainables.datasets.tables import Layout
from trainables.datasets.unlabelled import Preprocessing
from trainables.features import Extractor
from trainables.models.build import build_model
from trainables.rows import TensorRows
from trainables.survey.findings import Findings


@on_cpu()
def stand_in(task: Task, findings: Findings) -> Data:
    encoding: Preprocessing = TypeAdapter(Preprocessing).validate_python(findings.preprocessing)
    shape = (encoding.width,) if isinstance(encoding, Layout) else encoding.shape
    inputs = torch.ones(2, *shape, dtype=getattr(torch, getattr(encoding, "dtype", "float32")))
    packing = getattr(encoding, "packing", None)
    if task.features:
        inputs, packing = Extractor(task.features, shape, packing)(inputs), None
    problem = pose(task, findings.classes, findings.scale, findings.class_shares)
    form = findings.target
    targets = problem.made_up_targets(2)
    if task.kind == "custom":
        targets = torch.ones(2, *form["shape"], dtype=getattr(torch, form["dtype"]))
    rows, shape = TensorRows(inputs, targets), tuple(inputs.shape[1:])
    made_up = Data(rows, rows, None, shape, problem.classes, "", (), {}, findings.preprocessing)
    return replace(made_up, packing=packing, posed=problem)


def new_model(task: Task, made_up: Data, seed: int = 0) -> nn.Module:
    """`seed` decides its first weights, which need not be secret."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return build_model(task, made_up)
