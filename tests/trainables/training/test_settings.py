"""Weight decay, schedules, class weights and frozen BatchNorm."""

import math

import pytest
import torch
import yaml
from torch import nn

from trainables import PrivateTrainer, RunConfig, UserError
from trainables.gradients import Gradients
from trainables.gradients.validation import fix_batchnorm
from trainables.rows import TensorRows
from trainables.training.class_weights import weights_of_rows
from trainables.training.optimizer import Optimizer


@pytest.mark.parametrize("schedule", ["constant", "linear", "cosine"])
def test_decay_and_schedules_follow_adamw(schedule):
    def share(step):
        gone = (step - 4) / 16
        falling = {"constant": 1, "linear": 1 - gone, "cosine": (1 + math.cos(math.pi * gone)) / 2}
        return (step + 1) / 4 if step < 4 else falling[schedule]

    torch.manual_seed(0)
    ours, theirs = nn.Parameter(torch.ones(5)), nn.Parameter(torch.ones(5))
    settings = {"lr": 0.1, "weight_decay": 0.3, "lr_schedule": schedule, "warmup": 0.2, "epochs": 4}
    optimizer = Optimizer([ours], RunConfig(method="sgd", optimizer="adam", batch_size=1, **settings), 5)
    adamw = torch.optim.AdamW([theirs], lr=0.1, weight_decay=0.3)
    scheduler = torch.optim.lr_scheduler.LambdaLR(adamw, share)
    for step in range(1, 21):
        theirs.grad = torch.randn(5)
        optimizer.update(theirs.grad.clone(), step)
        adamw.step()
        scheduler.step()
    torch.testing.assert_close(ours, theirs)


def test_an_exported_epoch_keeps_the_whole_schedule(sweep_without_ray, tmp_path):
    space = {"method": "dpsgd", "lr_schedule": "cosine", "warmup": 0.1, "B": 256, "lr": 0.3}
    keys = {"dataset": "digits", "search": "grid", "epochs": 4, "repeats": 0, "epsilon": 8, "space": space}
    sweep = sweep_without_ray(keys, tmp_path)
    config = yaml.safe_load(sweep.export(sweep.results["epsilon"][1] * 1.001))
    assert (config["epochs"], config["lr_epochs"]) == (2, 4)

    def weights(**settings):
        model = nn.Linear(3, 2)
        nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)
        trainer = PrivateTrainer(
            model, RunConfig(sigma=1, batch_size=5, lr_schedule="cosine", **settings), 20, seed=0
        )
        trainer.epoch((torch.ones(20, 3), torch.zeros(20).long()))
        return model.weight

    assert torch.equal(weights(epochs=1, lr_epochs=4), weights(epochs=4))
    assert not torch.equal(weights(epochs=1), weights(epochs=4))


@pytest.mark.parametrize("path", ["fast", "reference"])
def test_a_class_weight_scales_the_clipped_gradient_and_never_lengthens_it(path):
    from trainables import Speed

    gradients = Gradients(nn.Linear(3, 2), weights=weights_of_rows([10, 40]), speed=Speed(gradients=path))
    rows = TensorRows(torch.ones(2, 3), torch.tensor([0, 1]))
    lengths = [
        gradients.clipped(rows, torch.tensor([row]), lambda norm: 1 / norm)[0].norm() for row in (0, 1)
    ]
    assert lengths == pytest.approx([0.25, 1])


def pretrained():
    model = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Linear(8, 2))
    model(torch.randn(50, 3))
    return model


def test_frozen_batchnorm_trains_and_stays_frozen():
    model = fix_batchnorm(pretrained(), "auto")
    before = {name: value.clone() for name, value in model.state_dict().items()}
    trainer = PrivateTrainer(model, RunConfig(sigma=1, batch_size=5), n=20)
    trainer.epoch((torch.randn(20, 3), torch.zeros(20).long()))
    assert trainer._gradients.plan.fast
    assert torch.equal(model[1].running_mean, before["1.running_mean"])
    assert not torch.equal(model[1].weight, before["1.weight"])
    model.train()
    with pytest.raises(UserError, match="normalises each row by the others"):
        trainer.step(torch.randn(5, 3), torch.zeros(5).long())


def test_only_pretrained_batchnorm_is_frozen_and_format_1_still_swaps_it():
    assert isinstance(fix_batchnorm(nn.Sequential(nn.BatchNorm1d(8)), "auto")[0], nn.GroupNorm)
    assert isinstance(fix_batchnorm(pretrained(), True)[1], nn.GroupNorm)
