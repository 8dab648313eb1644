"""Device placement and memory. The meta device has no values, so reading one back to the host raises."""

import copy
import gc
import weakref

import pytest
import torch
from torch import nn

from trainables.basics import devices
from trainables.config.run import RunConfig
from trainables.config.speed import Speed
from trainables.errors import UserError
from trainables.gradients import Gradients, fast, hardware
from trainables.models.architectures import ARCHITECTURES
from trainables.models.evaluation import evaluate
from trainables.problems.classification import Classification
from trainables.rows import TensorRows
from trainables.training.trainer import PrivateTrainer

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def images(n=12):
    return torch.randn(n, 1, 8, 8), torch.randint(3, (n,))


def cnn():
    return ARCHITECTURES["cnn"]((1, 8, 8), 3, width=4)


class Text(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.norm, self.head = nn.Embedding(9, 40), nn.LayerNorm(40), nn.Linear(40, 3)
        self.recurrent = nn.GRU(40, 40, batch_first=True)

    def forward(self, x):
        return self.head(self.recurrent(self.norm(self.table(x)))[0].mean(1))


def example(name):
    if name == "text":
        return Text(), torch.randint(9, (12, 3)), torch.randint(3, (12,))
    return ARCHITECTURES[name]((1, 8, 8), 3), *images()


@pytest.mark.parametrize("path", ["fast", "reference"])
@pytest.mark.parametrize("name", ["mlp", "cnn", "text"])
def test_rows_are_streamed_to_the_model_and_nothing_is_read_back(name, path, clip):
    model, inputs, targets = example(name)
    gradients = Gradients(model.to("meta"), speed=Speed(gradients=path))
    total, loss = clip(gradients, inputs[:2], targets[:2])
    assert gradients.plan.fast == (path == "fast")
    assert (total.device.type, total.shape, loss.device.type) == ("meta", (gradients.d,), "meta")


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "dpsgd", "clipping": "classic", "momentum": 0.9},
        {"method": "d2p2", "optimizer": "adam", "ema": 0.9},
        {"method": "dp2", "projection": "layerwise"},
    ],
)
def test_a_whole_step_reads_nothing_back(settings, caplog):
    trainer = PrivateTrainer(cnn().to("meta"), RunConfig(sigma=1, batch_size=4, **settings), n=12)
    for rows in (images(5), images(0)):
        assert trainer.step(*rows).is_meta
    assert not caplog.records


@pytest.fixture
def room_for(monkeypatch):
    """Make the fast path run out of memory on over `most` rows, once a first such microbatch is summed."""

    def limit(most, error):
        real, sizes = fast.row_gradients, []

        def limited(objective, inputs, targets, **options):
            sizes.append(len(inputs))
            if len(inputs) > most and (most == 0 or sizes.count(len(inputs)) > 1):
                raise error
            return real(objective, inputs, targets, **options)

        monkeypatch.setattr(fast, "row_gradients", limited)
        return sizes

    return limit


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory"),
        RuntimeError("DefaultCPUAllocator: can't allocate memory"),
        MemoryError(),
    ],
)
def test_out_of_memory_halves_the_microbatch_and_redoes_the_batch(error, room_for, clip, loop):
    model, rows = cnn(), images(32)
    gradients = Gradients(model, speed=Speed(microbatch=16))
    sizes = room_for(5, error)
    total, loss = clip(gradients, *rows)
    expected, expected_loss, _ = loop(model, *rows)
    assert (total - expected).norm() < 1e-4
    assert loss.item() == pytest.approx(expected_loss)
    assert sizes[-12:] == [16, 16, 8, 8, *[4] * 8]
    sizes.clear()
    clip(gradients, *rows)
    assert sizes == [4] * 8


def test_out_of_memory_changes_neither_the_weights_nor_epsilon(room_for):
    first, rows = cnn(), images(64)
    second, config = copy.deepcopy(first), RunConfig(sigma=1, batch_size=32)
    roomy, cramped = (
        PrivateTrainer(m, config, n=64, seed=1, speed=Speed(microbatch=8)) for m in (first, second)
    )
    roomy.epoch(rows)
    sizes = room_for(5, torch.OutOfMemoryError())
    cramped.epoch(rows)
    assert sizes[-1] <= 5
    assert (cramped.steps, cramped.epsilon) == (roomy.steps, roomy.epsilon)
    torch.testing.assert_close(second.state_dict(), first.state_dict())


def test_a_row_that_does_not_fit_is_explained(room_for, clip):
    gradients = Gradients(cnn())
    clip(gradients, *images())
    room_for(0, torch.OutOfMemoryError())
    with pytest.raises(UserError, match=r"single row.*smaller model"):
        clip(gradients, *images())


def test_a_passing_lack_of_memory_in_the_check_keeps_the_fast_path(monkeypatch, clip, caplog):
    real, errors = fast.add_clipped, [torch.OutOfMemoryError()]

    def once(*given, **options):
        if errors:
            raise errors.pop()
        return real(*given, **options)

    monkeypatch.setattr(fast, "add_clipped", once)
    gradients = Gradients(cnn())
    clip(gradients, *images())
    assert (errors, gradients.plan.fast, caplog.records) == ([], True, [])


def test_evaluation_keeps_to_the_microbatch_and_to_what_fits():
    model, rows, problem, sizes = cnn(), TensorRows(*images(64)), Classification(("a", "b", "c")), []
    expected = evaluate(model, rows, problem)

    def at_most_20(_, inputs):
        sizes.append(len(inputs[0]))
        if sizes[-1] > 20:
            raise torch.OutOfMemoryError

    model.register_forward_pre_hook(at_most_20)
    assert evaluate(model, rows, problem) == pytest.approx(expected)
    assert sizes == [64, 32, 16, 16, 16, 16]
    sizes.clear()
    assert evaluate(model, rows, problem, 8) == pytest.approx(expected)
    assert sizes == [8] * 8


@pytest.mark.parametrize(("share", "rows"), [(1, 4096), (0.25, 2048), (0.0625, 512)])
def test_a_gpus_microbatch_follows_its_free_memory_and_the_trials_share(share, rows, monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (8 * 2**30, 16 * 2**30))
    for name in ("memory_allocated", "memory_reserved"):
        monkeypatch.setattr(torch.cuda, name, lambda _: 0)
    monkeypatch.setattr(devices, "gpu_share", share)
    assert hardware.microbatch_for(2**20, 0, torch.device("cuda", 0)) == rows


@pytest.mark.parametrize("lacks", [False, True])
def test_emulated_bfloat16_is_warned_of(lacks, monkeypatch, clip, caplog):
    monkeypatch.setattr(devices, "lacks_bfloat16", lambda _: lacks)
    clip(
        Gradients(nn.Linear(4, 3), speed=Speed(precision="bfloat16")), torch.randn(4, 4), torch.arange(4) % 3
    )
    assert ("has no bfloat16 arithmetic" in caplog.text) == lacks


def test_the_rows_held_at_once_do_not_grow_with_the_batch(room_for, clip):
    gradients, sizes = Gradients(nn.Linear(2, 3)), room_for(10**9, None)
    clip(gradients, torch.randn(50_000, 2), torch.randint(3, (50_000,)))
    assert max(sizes) <= 1200


class Attention(nn.MultiheadAttention):
    def forward(self, x):
        return super().forward(x, x, x)[0].mean(1)


@pytest.mark.parametrize(
    ("build", "shape", "floats_per_row"),
    [
        (
            lambda: nn.Sequential(
                nn.Linear(1, 10**6).requires_grad_(False), nn.AdaptiveAvgPool1d(3), nn.Linear(3, 3)
            ),
            (1,),
            10**6,
        ),
        (lambda: Attention(4, 4, batch_first=True), (500, 4), 4 * 500 * 500),
    ],
    ids=["frozen layer", "attention"],
)
def test_large_activations_get_a_small_microbatch(build, shape, floats_per_row, clip):
    gradients = Gradients(build())
    clip(gradients, torch.randn(1, *shape), torch.tensor([1]))
    assert gradients.plan.fast
    assert gradients.plan.microbatch * 4 * floats_per_row <= 2**28


def test_a_finished_trainer_frees_its_memory_without_the_garbage_collector():
    def train():
        model = cnn()
        PrivateTrainer(model, RunConfig(sigma=1, batch_size=4), n=12).epoch(images())
        return [weakref.ref(parameter) for parameter in model.parameters()]

    train()  # Torch's lazy imports hold on to the frames that set them off.
    gc.disable()
    try:
        assert not any(parameter() is not None for parameter in train())
    finally:
        gc.enable()


@pytest.fixture
def true_float32():
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        yield


@pytest.mark.gpu
@needs_cuda
@pytest.mark.parametrize("name", [*ARCHITECTURES, "text"])
def test_cuda_matches_the_loop(name, matches_loop, true_float32):
    model, inputs, targets = example(name)
    assert matches_loop(model.cuda(), inputs.cuda(), targets.cuda(), tolerance=2e-3).fast


@pytest.mark.gpu
@needs_cuda
@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_cuda_keeps_the_bound_under_tf32(precision, clip):
    model, inputs, targets = example("cnn")
    torch.set_float32_matmul_precision("high")
    try:
        gradients = Gradients(model.cuda(), speed=Speed(precision=precision))
        total, _ = clip(gradients, inputs[:1], targets[:1], torch.reciprocal)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert total.norm().item() == pytest.approx(1, abs=1e-5)


@pytest.mark.gpu
@needs_cuda
@pytest.mark.parametrize("home", ["cpu", "cuda"])
def test_a_cuda_step_never_waits_for_the_device(home, caplog):
    trainer = PrivateTrainer(cnn().cuda(), RunConfig(sigma=1, batch_size=4), n=12)
    rows = [tensor.to(home) for tensor in images()]
    trainer.step(*rows)
    torch.cuda.set_sync_debug_mode("error")
    try:
        loss = trainer.step(*rows)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert loss.is_cuda
    assert not caplog.records


@pytest.mark.gpu
@needs_cuda
def test_cuda_recovers_from_really_running_out_of_memory():
    model = ARCHITECTURES["resnet20"]((3, 32, 32), 3).cuda()
    gradients = Gradients(model, speed=Speed(microbatch=1024))
    rows = TensorRows(torch.randn(1024, 3, 32, 32), torch.randint(3, (1024,)))
    torch.cuda.empty_cache()
    torch.cuda.set_per_process_memory_fraction(2**29 / torch.cuda.get_device_properties(0).total_memory)
    try:
        total, _ = gradients.clipped(rows, torch.arange(1024), torch.reciprocal)
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    assert gradients.plan.microbatch < 1024
    assert 0 < total.norm() <= 1024
