"""`make_private` takes the trainer's steps, and refuses the loops for which its ε would be too low."""

import copy
import io
import math
import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from opacus import GradSampleModule
from opacus.data_loader import DPDataLoader
from opacus.layers import DPLSTM
from opacus.optimizers import DPOptimizer
from opacus.schedulers import ExponentialGradClip, ExponentialNoise
from opacus.utils.batch_memory_manager import BatchMemoryManager
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parameters_to_vector
from torch.utils import data
from torch.utils.checkpoint import checkpoint

from trainables import PrivateTrainer, RunConfig, UserError, clipped_sum, make_private
from trainables.training.mechanism import Mechanism

pytestmark = pytest.mark.filterwarnings("ignore:Full backward hook", "error:Opacus's gradients")

N, B = 50, 16
X = torch.randn(N, 4, generator=torch.Generator().manual_seed(0))
Y = torch.arange(N) % 3
ROWS = data.TensorDataset(X, Y)


def network(*middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 6), nn.Tanh(), *middle, nn.Linear(6, 3))


def configured(**settings):
    return RunConfig(**{"method": "dpsgd", "sigma": 2, "batch_size": B, "lr": 0.5} | settings)


def private(net=None, rows=ROWS, *, loader=None, seed=0, loss_reduction="mean", **settings):
    net, config = net or network(), configured(**settings)
    optimizer = torch.optim.SGD(net.parameters(), lr=config.lr, momentum=config.momentum)
    loader = data.DataLoader(rows, batch_size=config.batch_size) if loader is None else loader
    return make_private(net, optimizer, loader, config, seed=seed, loss_reduction=loss_reduction)


def train(model, optimizer, batches, loss=F.cross_entropy):
    for x, y in batches:
        optimizer.zero_grad()
        loss(model(x), y).backward()
        optimizer.step()


def in_parts(loader, optimizer, most=5):
    return BatchMemoryManager(data_loader=loader, max_physical_batch_size=most, optimizer=optimizer)


def weights(model):
    return parameters_to_vector(model.parameters()).detach()


def saved(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def expected_sum(net, x, y):
    return parameters_to_vector(clipped_sum(net, x, y).values())


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


@pytest.fixture
def releases(monkeypatch):
    """The clipped sum and the noise of every step that is taken."""
    seen, privatise = [], Mechanism.privatise

    def spy(self, total, epoch):
        release = privatise(self, total, epoch)
        seen.append((total.clone(), release - total))
        return release

    monkeypatch.setattr(Mechanism, "privatise", spy)
    return seen


@pytest.mark.parametrize(
    "settings",
    [
        *({"method": method} for method in ("dpsgd", "d2p", "dp2", "d2p2")),
        {
            "method": "d2p2",
            "projection": "layerwise",
            "clipping": "classic",
            "clip_norm": 1.7,
            "momentum": 0.9,
        },
    ],
    ids=str,
)
def test_the_sums_noise_weights_and_epsilon_are_the_trainers(settings, releases):
    model, optimizer, loader = private(**settings)
    batches = []
    for _ in range(2):
        train(model, optimizer, (batches.append(batch) or batch for batch in loader))
    trainer = PrivateTrainer(net := network(), configured(**settings), N, seed=0)
    for batch in batches:
        trainer.step(*batch)
    assert len(releases) == 16
    torch.testing.assert_close(releases[:8], releases[8:], atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(weights(model), weights(net))
    assert optimizer.epsilon == trainer.epsilon > 0
    assert optimizer.noise_multiplier == trainer.plan.sigma_in(3)


def test_the_triple_is_opacuss_and_the_rate_is_exact():
    model, optimizer, loader = private()
    assert isinstance(model, GradSampleModule)
    assert isinstance(optimizer, DPOptimizer)
    assert isinstance(loader, DPDataLoader)
    assert (loader.sample_rate, len(loader), optimizer.epsilon) == (B / N, 4, 0)
    sizes = [len(batch) for _ in range(250) for batch in loader.batch_sampler]
    assert np.mean(sizes) == pytest.approx(B, abs=0.4)  # Opacus's rate would give 12.5
    assert np.var(sizes) == pytest.approx(B * (1 - B / N), rel=0.15)


def test_opacus_is_imported_only_on_use():
    code = "import sys, trainables; trainables.PrivateTrainer; sys.exit('opacus' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


class Augmented(data.Dataset):
    classes = ("a", "b", "c")

    def __len__(self):
        return N

    def __getitem__(self, index):
        return {"x": X[index] + torch.rand(4), "y": int(Y[index]), "name": f"row {index}"}


def test_torchs_seed_gives_away_no_batch_noise_mask_or_augmentation(releases):
    def run():
        model, optimizer, loader = private(network(nn.Dropout()), Augmented(), seed=None)
        assert loader.dataset.classes == Augmented.classes
        state, batch = torch.get_rng_state(), next(iter(loader))
        train(model, optimizer, [(batch["x"], batch["y"])])
        torch.set_rng_state(state)
        masks = model._module[2].register_forward_hook(lambda _, x, out: seen.append(out == 0))
        model(X)
        masks.remove()
        assert torch.equal(state, torch.get_rng_state())
        return (
            torch.tensor(next(iter(loader.batch_sampler))),
            loader.dataset.__getitems__([0])[0]["x"],
            seen[-1],
        )

    seen = []
    assert not any(torch.equal(first, second) for first, second in zip(run(), run(), strict=True))
    assert not torch.allclose(releases[0][1], releases[1][1], atol=0.01)


@pytest.mark.parametrize("workers", [0, 1])
def test_batch_memory_manager_changes_nothing(workers):
    whole = private(method="d2p2")
    train(*whole)
    loader = data.DataLoader(ROWS, batch_size=B, num_workers=workers)
    model, optimizer, loader = private(method="d2p2", loader=loader)
    with in_parts(loader, optimizer) as parts:
        train(model, optimizer, parts)
    torch.testing.assert_close(weights(model), weights(whole[0]))
    assert (optimizer.steps, optimizer.epsilon) == (4, whole[1].epsilon)


def test_a_pass_that_ends_in_mid_batch_leaves_no_rows_in_the_next(releases):
    model, optimizer, loader = private()
    with in_parts(loader, optimizer) as parts:
        train(model, optimizer, [next(iter(parts))])
        assert optimizer.accumulating
        model(X)  # with no backward pass
        list(parts)
    train(model, optimizer, [batch := next(iter(loader))])
    torch.testing.assert_close(releases[0][0], expected_sum(network(), *batch))


@pytest.mark.parametrize("forward", [True, False])
def test_empty_batches_are_noisy_steps(forward, releases):
    model, optimizer, loader = private(rows=Augmented(), batch_size=1)
    empty = []
    for batch in loader:
        empty.append(not batch["name"])
        assert batch["x"].shape == (len(batch["name"]), 4)
        if forward or not empty[-1]:
            F.cross_entropy(model(batch["x"]), batch["y"]).backward()
        optimizer.step()
    assert any(empty)
    assert [not total.any() for total, _ in releases] == empty
    assert all(noise.all() for _, noise in releases)
    assert optimizer.steps == N


@pytest.mark.parametrize("value", [math.nan, math.inf, 1e30])
def test_a_row_that_is_not_finite_adds_nothing(value, releases):
    x = X.clone()
    x[7] = value
    net = nn.Linear(4, 3)
    expected = expected_sum(net, x, Y)
    train(*private(net, data.TensorDataset(x, Y), batch_size=N))
    torch.testing.assert_close(releases[0][0], expected)
    assert weights(net).isfinite().all()


def accumulate(model, optimizer, loader):
    for x, y in loader:
        F.cross_entropy(model(x), y).backward()
    optimizer.step()


def add_losses(model, optimizer, loader):
    sum(F.cross_entropy(model(x), y) for x, y in loader).backward()


def backward_twice(model, optimizer, loader):
    x, y = next(iter(loader))
    outputs = model(x)
    F.cross_entropy(outputs, y).backward(retain_graph=True)
    outputs.square().mean().backward()


def call_the_inner_model_too(model, optimizer, loader):
    train(model, optimizer, loader, lambda out, y: F.cross_entropy(out + model._module(X[: len(y)]), y))


def step_twice(model, optimizer, loader):
    train(model, optimizer, [next(iter(loader))])
    optimizer.step()


def use_a_part_twice(model, optimizer, loader):
    with in_parts(loader, optimizer, most=N // 2) as parts:
        train(model, optimizer, [next(iter(parts))] * 2)


def step_the_original(model, optimizer, loader):
    train(model, optimizer, [next(iter(loader))])
    train(model, optimizer.original_optimizer, loader)


def add_a_parameter(model, optimizer, loader):
    optimizer.add_param_group({"params": [nn.Parameter(torch.ones(1))]})
    train(model, optimizer, loader)


@pytest.mark.parametrize(
    ("loop", "message", "steps"),
    [
        (accumulate, "more than one backward pass", 0),
        (add_losses, "called again", 0),
        (backward_twice, "more than one backward pass", 0),
        (call_the_inner_model_too, "called again", 0),
        (step_twice, "drawn no batch", 1),
        (step_the_original, "does not clip", 1),
        (add_a_parameter, "model does not train", 0),
        (lambda m, o, loader: train(m, o, [next(iter(loader))] * 2), "drawn no batch", 1),
        (lambda m, o, loader: train(m, o, list(loader) * 2), "drawn no batch", 4),
        (lambda m, o, loader: train(m, o, data.DataLoader(ROWS, B)), "drawn no batch", 0),
        (lambda m, o, loader: train(m, o, ((x[1:], y[1:]) for x, y in loader)), "not those", 0),
        (
            lambda m, o, loader: train(m, o, ((x.repeat(2, 1), y.repeat(2)) for x, y in loader)),
            "not those",
            0,
        ),
        (lambda m, o, loader: train(m._module, o, loader), "No gradient has come", 0),
    ],
)
def test_a_loop_that_breaks_the_accounting_is_refused(loop, message, steps):
    model, optimizer, loader = private()
    with pytest.raises(UserError, match=message):
        loop(model, optimizer, loader)
    assert optimizer.steps == steps
    assert torch.equal(weights(model), weights(network())) == (steps == 0)


def test_a_part_cannot_stand_in_for_another_of_its_size():
    with pytest.raises(UserError, match="no more rows"):
        use_a_part_twice(*private(batch_size=N))


def test_skipping_empty_batches_is_refused_for_good():
    model, optimizer, loader = private(batch_size=1)
    with pytest.raises(UserError, match="Step on empty batches too"):
        train(model, optimizer, (batch for batch in loader if len(batch[0])))
    with pytest.raises(UserError, match="must be started again"):
        train(model, optimizer, loader)


def test_a_scheduler_works_but_not_between_the_parts_of_a_batch():
    model, optimizer, loader = private()
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    with in_parts(loader, optimizer) as parts:
        for part in parts:
            train(model, optimizer, [part])
            if not optimizer.accumulating:
                scheduler.step()
        assert optimizer.original_optimizer.param_groups[0]["lr"] == 0.5**5
        with pytest.raises(UserError, match="learning rate changed"):
            train(model, optimizer, (scheduler.step() or part for part in parts))


@pytest.mark.parametrize("scheduler", [ExponentialNoise, ExponentialGradClip])
def test_noise_and_clipping_cannot_be_scheduled(scheduler):
    with pytest.raises(UserError, match="cannot be changed"):
        scheduler(private()[1], gamma=0.5)


def summed(outputs, y, **options):
    return F.cross_entropy(outputs, y, reduction="sum", **options)


def each(outputs, y):
    return F.cross_entropy(outputs, y, reduction="none")


@pytest.mark.parametrize(
    ("reduction", "loss"),
    [
        ("sum", summed),
        ("sum", lambda out, y: F.cross_entropy(out, y) * len(y)),
        ("mean", lambda out, y: summed(out, y) / len(y)),
        ("mean", lambda out, y: each(out, y).mean().mean()),
        ("mean", lambda out, y: F.nll_loss(out.log_softmax(1), y)),
        ("mean", lambda out, y: (f"{summed(out, y):.2f} {out.max(1).indices}", F.cross_entropy(out, y))[1]),
    ],
)
def test_either_reduction_gives_the_rows_own_gradients(reduction, loss, releases):
    model, optimizer, loader = private(loss_reduction=reduction, batch_size=N, gamma=1)
    train(model, optimizer, loader, loss)
    (total, noise), divisor = releases[0], N if reduction == "mean" else 1
    torch.testing.assert_close(total, parameters_to_vector(clipped_sum(network(), X, Y, gamma=1).values()))
    torch.testing.assert_close(weights(model), weights(network()) - 0.5 * (total + noise) / divisor)


@pytest.mark.parametrize(
    ("reduction", "loss", "message"),
    [
        ("mean", summed, "is a sum"),
        ("mean", lambda out, y: out.square().sum(), "is a sum"),
        ("sum", F.cross_entropy, "is a mean"),
        ("sum", lambda out, y: F.mse_loss(out[:, 0], y.float()), "is a mean"),
        ("mean", nn.CrossEntropyLoss(torch.tensor([1.0, 1, 9])), "class weights"),
        ("mean", nn.CrossEntropyLoss(torch.tensor([1.0, 1, 9]), label_smoothing=0.1), "class weights"),
        ("mean", lambda out, y: F.cross_entropy(out, y.where(y > 0, -100)), "ignored targets"),
    ],
)
def test_a_loss_that_scales_rows_by_their_batch_is_refused(reduction, loss, message):
    with pytest.raises(UserError, match=message):
        train(*private(loss_reduction=reduction), loss)


def added_in_place(out, y):
    out /= 2
    total = torch.zeros(1)
    total += F.cross_entropy(out, y)
    total += 0.1 * out.square().mean()
    return total


@pytest.mark.parametrize(
    "loss",
    [
        added_in_place,
        lambda out, y: 2 * summed(out, y, weight=torch.tensor([1.0, 1, 9])) / len(y),
        lambda out, y: F.cross_entropy(out, y, label_smoothing=0.1),
        lambda out, y: F.kl_div(out.log_softmax(1), F.one_hot(y, 3).float(), reduction="batchmean"),
        lambda out, y: F.binary_cross_entropy_with_logits(out, F.one_hot(y, 3).float()),
        lambda out, y: (out[:, :1].squeeze() - y).abs().mean(),
        lambda out, y: torch.stack([F.cross_entropy(out, y), 3 * out.square().mean()]).sum(),
        lambda out, y: sum(F.cross_entropy(*row) for row in zip(out, y, strict=True)) / len(y),
        lambda out, y: (each(out, y) * (y > 0)).mean(),
    ],
)
def test_a_loss_by_rows_gives_the_sum_of_single_rows_in_batches_of_any_size(loss, releases):
    model, optimizer, loader = private(lr=1e-9, batch_size=3, gamma=1)
    batches = list(loader)
    for x, y in batches:
        if len(y):
            (loss(model(x), y) + sum(p.norm() + p.square().sum() for p in model.parameters())).backward()
        optimizer.step()
    assert {1, 2} < {len(y) for _, y in batches}
    for (total, _), (x, y) in zip(releases, batches, strict=True):
        expected = torch.zeros_like(total)
        for row in range(len(y)):
            net = network()
            single = loss(net(x[[row]]).clone(), y[[row]])
            gradient = parameters_to_vector(torch.autograd.grad(single, list(net.parameters())))
            expected += gradient / (gradient.norm() + 1)
        torch.testing.assert_close(total, expected)


class Doubled(torch.autograd.Function):
    forward = backward = staticmethod(lambda _, x: 2 * x)


@pytest.mark.parametrize(
    ("reduction", "loss", "message"),
    [
        ("mean", lambda out, y: summed(out, y) / B, "changes from batch to batch"),
        ("mean", lambda out, y: F.cross_entropy(out, y) + out.square().sum(), "changes from batch"),
        ("sum", lambda out, y: summed(out, y) + out.square().mean(), "changes from batch"),
        ("mean", lambda out, y: F.mse_loss(out[:, 0], y.float()).sqrt(), "changes from batch"),
        ("mean", lambda out, y: (each(out, y) * (y > 0)).sum() / (y > 0).sum(), "changes from batch"),
        ("mean", lambda out, y: F.cross_entropy(out[y > 0], y[y > 0]), "changes from batch"),
        ("mean", lambda out, y: F.mse_loss(out[:, 0], y.float(), weight=y + 1.0), "changes from batch"),
        ("mean", lambda out, y: each(out, y).topk(5).values.mean(), "changes from batch"),
        ("mean", lambda out, y: F.cross_entropy(out @ out.T, torch.arange(len(y))), "mixes the rows"),
        ("mean", lambda out, y: F.cross_entropy(out / out.std(), y), "mixes the rows"),
        ("mean", lambda out, y: out.square().sum(0).mean(), "mixes the rows"),
        ("sum", lambda out, y: out.norm(), "combines rows by LinalgVectorNorm"),
        ("mean", lambda out, y: each(out, y).max(), "combines rows by Max"),
        ("mean", each, "more than one number"),
        ("mean", lambda out, y: summed(Doubled.apply(out), y), "could not be checked"),
        ("mean", lambda out, y: F.cross_entropy(nn.Linear(3, 3)(out), y), "outside the model"),
        ("mean", lambda out, y: F.cross_entropy(out, y) * torch.ones((), requires_grad=True), "outside"),
    ],
)
def test_a_loss_that_ties_rows_together_leaves_no_epsilon(reduction, loss, message):
    model, optimizer, loader = private(loss_reduction=reduction)
    with pytest.raises(UserError, match=message):
        train(model, optimizer, loader, loss)
    assert optimizer.steps == message.startswith("changes")  # that takes two batches to see
    if optimizer.steps:
        with pytest.raises(UserError, match="has no ε"):
            _ = optimizer.epsilon
        with pytest.raises(UserError, match="has no ε"):
            optimizer.state_dict()


def test_adversarial_training_takes_the_gradient_of_its_inputs():
    model, optimizer, loader = private()
    for x, y in loader:
        (direction,) = torch.autograd.grad(F.cross_entropy(model(x.requires_grad_()), y), x)
        train(model, optimizer, [(x + 0.1 * direction.sign(), y)])
    assert optimizer.steps == 4


def test_no_other_update_can_use_a_gradient_without_noise():
    model, _, loader = private()
    with pytest.raises(UserError, match="the optimizer that make_private returned"):
        train(model, torch.optim.SGD(model.parameters(), lr=1), loader)
    assert torch.equal(weights(model), weights(network()))


@pytest.mark.parametrize("unwrap", [True, False])
def test_a_pickled_model_holds_no_row_and_no_sum_without_noise(unwrap, releases):
    model, optimizer, loader = private()
    train(model, optimizer, loader)
    loss = F.cross_entropy(model(X), Y)
    assert type(saved({"loss": loss})["loss"]) is torch.Tensor
    assert repr(loss) == repr(loss.detach())
    torch.save(model.to_standard_module() if unwrap else model, file := io.BytesIO())
    assert weights(model)[:4].numpy().tobytes() in file.getvalue()
    assert X[0].numpy().tobytes() not in file.getvalue()
    assert releases[-1][0][:4].numpy().tobytes() not in file.getvalue()


def test_a_copy_of_the_model_can_be_kept_while_training_goes_on():
    model, optimizer, loader = private()
    train(model, optimizer, loader)
    best, expected = copy.deepcopy(model).eval(), model(X).detach()
    train(model, optimizer, loader)
    torch.testing.assert_close(best(X), expected)


def test_resuming_before_make_private_is_refused():
    model, optimizer, loader = private()
    train(model, optimizer, loader)
    plain = torch.optim.SGD((net := network()).parameters())
    plain.load_state_dict(saved(optimizer.state_dict()))
    with pytest.raises(UserError, match="has taken private steps"):
        make_private(net, plain, data.DataLoader(ROWS, B), configured())
    _, optimizer, _ = private(net)
    net.load_state_dict(model._module.state_dict())
    with pytest.raises(UserError, match="without the optimizer's"):
        _ = optimizer.epsilon


def test_loading_a_state_refunds_no_step_and_repeats_no_noise(releases):
    model, optimizer, loader = private(method="d2p", momentum=0.9)
    train(model, optimizer, loader)
    states = saved(model.state_dict()), saved(optimizer.state_dict())
    train(model, optimizer, loader)
    resumed = private(method="d2p", momentum=0.9)
    for run in ((model, optimizer, loader), resumed):
        run[0].load_state_dict(states[0])
        run[1].load_state_dict(copy.deepcopy(states[1]))
        torch.testing.assert_close(run[1].state_dict()["state"], states[1]["state"])
        train(*run)
    trainer = PrivateTrainer(network(), configured(method="d2p"), N)
    assert (optimizer.epsilon, resumed[1].epsilon) == (trainer.epsilon_after(3), trainer.epsilon_after(2))
    optimizer.load_state_dict(resumed[1].state_dict())
    assert optimizer.steps == len(releases) == 16
    directions = F.normalize(torch.stack([noise for _, noise in releases]))
    assert (directions @ directions.T).triu(1).abs().max() < 0.9


def test_a_state_that_would_lose_steps_is_refused():
    model, optimizer, loader = private()
    with pytest.raises(UserError, match="no record"):
        optimizer.load_state_dict(optimizer.original_optimizer.state_dict())
    with pytest.raises(UserError, match="another n, batch size"):
        optimizer.load_state_dict(private(sigma=1)[1].state_dict())
    model.load_state_dict(private()[0].state_dict())
    with pytest.raises(UserError, match="without the optimizer's"):
        train(model, optimizer, loader)


def test_the_budget_ends_the_run():
    model, optimizer, loader = private(sigma=None, epsilon=2, epochs=1)
    start = optimizer.state_dict()
    train(model, optimizer, loader)
    optimizer.load_state_dict(start)
    with pytest.raises(UserError, match="budget"):
        train(model, optimizer, loader)
    assert 1.99 < optimizer.epsilon <= 2


@pytest.mark.parametrize(
    ("loader", "message"),
    [
        (data.DataLoader(ROWS, batch_size=15), "rate of 15/50"),
        (DPDataLoader.from_data_loader(data.DataLoader(ROWS, batch_size=B)), "rate of 12.5/50"),
        (data.DataLoader(ROWS, B, sampler=data.WeightedRandomSampler([1] * N, N)), "WeightedRandomSampler"),
        (data.DataLoader(ROWS, B, sampler=data.SubsetRandomSampler(range(20))), "SubsetRandomSampler"),
        (data.DataLoader(ROWS, B, sampler=data.DistributedSampler(ROWS, 2, 0)), "DistributedSampler"),
        (data.DataLoader(ROWS, batch_size=None), "cannot be kept"),
        (data.DataLoader(data.ChainDataset([]), batch_size=B), "by index"),
        ([(X, Y)], "not a DataLoader"),
    ],
)
def test_a_loader_with_other_sampling_is_refused_before_the_model_is_touched(loader, message):
    net = network()
    with pytest.raises(UserError, match=message):
        private(net, loader=loader)
    train(*private(net, loader=DPDataLoader(ROWS, sample_rate=B / N)))


def test_what_cannot_be_private_is_refused_at_once(monkeypatch):
    with pytest.raises(UserError, match="sgd is not private"):
        private(method="sgd")
    with pytest.raises(UserError, match="loss_reduction"):
        private(loss_reduction="none")
    with pytest.raises(UserError, match="replace_batchnorm"):
        private(network(nn.BatchNorm1d(6, affine=False)))
    with pytest.raises(UserError, match="Opacus refuses"):
        private(nn.LSTM(4, 3))
    with pytest.raises(UserError, match="Opacus's hooks"):
        private(private()[0])
    net = network()
    with pytest.raises(UserError, match=r"does not have the model's `0\.weight`"):
        make_private(net, torch.optim.SGD(net[2].parameters()), data.DataLoader(ROWS, B), configured())
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.distributed, "get_world_size", lambda: 2)
    with pytest.raises(UserError, match="distributed"):
        private()


class Remembers(nn.Module):
    def __init__(self, above):
        super().__init__()
        self.above = above
        self.register_buffer("last", torch.zeros(4))

    def forward(self, x):
        if x.max() > self.above:
            self.last.copy_(x[0])
        return x


class Wraps(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function, self.first, self.second = function, nn.Linear(4, 4), nn.Linear(4, 3)

    def forward(self, x):
        return self.function(self, x)


@pytest.mark.parametrize(
    ("net", "message"),
    [
        (lambda: network(Apply(lambda x: x - x.mean(0))), "mixes the rows"),
        (lambda: network(nn.Dropout(), Apply(lambda x: x - x.mean(0).detach())), "mixes the rows"),
        (lambda: network(Apply(lambda x: x / len(x))), "mixes the rows"),
        (lambda: network(nn.Dropout(), Apply(lambda x: x / len(x))), "mixes the rows"),
        (lambda: network(Apply(lambda x: x + x.mean(0) - x.mean(0).detach())), "mixes the rows"),
        (lambda: nn.Sequential(Remembers(0), network()), "changes its `last`"),
        (lambda: nn.Sequential(Remembers(1.5), network()), "changes its `last`"),  # only on real rows
        (lambda: Wraps(lambda m, x: m.second(x.repeat(2, 1)).view(2, -1, 3).sum(0)), "for each row"),
        (lambda: Wraps(lambda m, x: m.second(x + m.first(torch.ones(1, 4)))), "for each row"),
        (lambda: Wraps(lambda m, x: m.second(x @ m.first.weight)), "no gradient by row for `first.weight`"),
        (lambda: Wraps(lambda m, x: m.second(checkpoint(m.first, x, use_reentrant=False))), "checkpointing"),
    ],
)
def test_a_model_whose_rows_do_not_stay_apart_is_refused(net, message):
    model, optimizer, loader = private(net())
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(UserError, match=message):
        train(model, optimizer, loader)
    torch.testing.assert_close(model.state_dict(), before)


def test_an_unused_parameter_gets_noise_and_a_frozen_one_stays():
    net = Wraps(lambda m, x: m.second(x))
    net.second.bias.requires_grad_(False)
    before = copy.deepcopy(net)
    train(*private(net))
    assert (net.first.weight != before.first.weight).all()
    assert torch.equal(net.second.bias, before.second.bias)


class Text(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.norm = nn.Embedding(5, 4, padding_idx=0), nn.LayerNorm(4)
        self.lstm, self.head = DPLSTM(4, 4, batch_first=True), nn.Linear(4, 3)

    def forward(self, tokens, mask=None):
        states = self.lstm(self.norm(self.embedding(tokens) + 0.1 * torch.arange(4)))[0]
        logits = self.head((states * (tokens > 0)[..., None] if mask is None else states * mask).sum(1))
        return logits if mask is None else {"logits": logits}


def test_a_text_model_with_keyword_inputs_gives_the_same_sum(releases):
    torch.manual_seed(0)
    net, tokens = Text(), torch.randint(5, (N, 3))
    expected = expected_sum(net, tokens, Y)
    model, optimizer, loader = private(net, data.TensorDataset(tokens, Y), batch_size=N)
    for x, y in loader:
        F.cross_entropy(model(tokens=x, mask=(x > 0)[..., None])["logits"], y).backward()
        optimizer.step()
    torch.testing.assert_close(releases[0][0], expected)


class Sequences(nn.Module):
    """Token 0 is padding."""

    def __init__(self, pooling):
        super().__init__()
        self.pooling, self.dropout = pooling, nn.Dropout()
        self.embedding, self.lstm = nn.Embedding(5, 4), DPLSTM(4, 4, batch_first=True)

    def forward(self, tokens, lengths):
        x = self.embedding(tokens)
        if self.pooling == "mean":
            return self.dropout(x.mean(1))
        if self.pooling == "masked":
            return self.dropout((x * (tokens > 0)[..., None]).sum(1) / lengths[:, None])
        packed = nn.utils.rnn.pack_padded_sequence(x, lengths, True, self.pooling == "sorted")
        return self.lstm(packed)[1][0][0]


@pytest.mark.parametrize(
    ("pooling", "message"),
    [("masked", None), ("sorted", None), ("mean", "Pad every batch"), ("unsorted", "enforce_sorted=True")],
)
def test_one_rows_length_may_not_change_the_others_gradients(pooling, message):
    def collate(rows):
        rows = sorted(rows, key=len, reverse=True)
        return nn.utils.rnn.pad_sequence(rows, batch_first=True), torch.tensor([len(row) for row in rows])

    torch.manual_seed(0)
    loader = data.DataLoader([torch.randint(1, 5, (1 + i,)) for i in range(12)], 4, collate_fn=collate)
    model, optimizer, loader = private(Sequences(pooling), loader=loader, batch_size=4)
    widths = set()
    with pytest.raises(UserError, match=message) if message else nullcontext():
        for tokens, lengths in loader:
            widths.add(tokens.shape[1])
            F.cross_entropy(model(tokens, lengths), lengths % 4).backward()
            optimizer.step()
    assert message or len(widths) > 1


@pytest.mark.parametrize("ignored", [False, True])
def test_a_loss_that_the_model_returns_is_checked_too(ignored, releases):
    class WithLoss(nn.Sequential):
        def forward(self, x, labels):
            return {"logits": (logits := super().forward(x)), "loss": F.cross_entropy(logits, labels)}

    model, optimizer, loader = private(WithLoss(*network()), batch_size=N)
    x, y = next(iter(loader))
    if ignored:
        with pytest.raises(UserError, match="ignored targets"):
            model(x, y.where(y > 0, -100))["loss"].backward()
    else:
        model(x, y)["loss"].backward()
        optimizer.step()
        torch.testing.assert_close(releases[0][0], expected_sum(network(), X, Y))


def test_a_cnn_under_autocast_keeps_its_bound_and_can_be_unwrapped(releases):
    torch.manual_seed(0)
    layers = nn.Conv2d(1, 4, 2), nn.GroupNorm(2, 4), nn.ReLU(), nn.Flatten(), nn.Linear(16, 3)
    rows = data.TensorDataset(torch.randn(1, 1, 3, 3).expand(N, 1, 3, 3), Y * 0)
    model, optimizer, loader = private(nn.Sequential(*layers), rows, batch_size=N, gamma=1e-6)
    with torch.autocast("cpu", torch.bfloat16):
        train(model, optimizer, loader)
    assert releases[0][0].norm() == pytest.approx(N, rel=1e-5)
    train(model.to_standard_module(), optimizer.original_optimizer, loader)
