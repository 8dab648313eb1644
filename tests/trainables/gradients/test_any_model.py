"""Every way that we know for a model to differ from a plain Sequential: each is right, or refused by name."""

import copy
import io
import random

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations, prune
from torch.nn.utils.rnn import pack_padded_sequence
from torch.utils.checkpoint import checkpoint

from trainables.config.speed import Speed
from trainables.errors import UserError
from trainables.gradients import Gradients

pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop", "ignore:LSTM with projections")

# As many rows as tokens as features, so that a mistaken dimension gives wrong numbers and not a shape error.
N = 6


class Net(nn.Module):
    """Named parts and a forward function, followed by a classifier."""

    def __init__(self, forward, n_out=N, **parts):
        super().__init__()
        self.function = forward
        for name, part in parts.items():
            setattr(self, name, part)
        self.head = nn.Linear(n_out, 3)

    def forward(self, x):
        return self.head(self.function(self, x).flatten(1))


def dense(**options):
    return nn.Linear(N, N, **options)


def free(*shape):
    return nn.Parameter(torch.randn(*shape))


def altered(thing, change):
    change(thing)
    return thing


def through(layer, n_out=N):
    return Net(lambda m, x: m.a(x), n_out, a=layer)


def frozen(layer, *names):
    for name in names:
        getattr(layer, name).requires_grad_(False)
    return layer


def tied():
    net = Net(lambda m, x: m.b(m.a(x).tanh()), a=dense(), b=dense())
    net.b.weight = net.a.weight
    return net


def tied_to_embedding():
    net = Net(lambda m, x: m.out(m.table(x).tanh()).mean(1), 9, table=nn.Embedding(9, N), out=nn.Linear(N, 9))
    net.out.weight = net.table.weight
    return net


def captured_by_closure():
    layer = dense()
    return Net(lambda m, x: x @ layer.weight + layer(x), a=layer)


class Doubled(nn.Linear):
    def forward(self, x):
        return F.linear(x.sin(), 2 * self.weight, self.bias)


class Scale(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, weight):
        ctx.save_for_backward(x, weight)
        return x * weight

    @staticmethod
    def backward(ctx, g):
        x, weight = ctx.saved_tensors
        return g * weight, (g * x).sum(0)


class MappableScale(Scale):
    generate_vmap_rule = True

    @staticmethod
    def forward(x, weight):
        return x * weight

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)


def stash(m, x):
    m.features = m.a(x)
    return m.features


def without_gradient(m, x):
    with torch.no_grad():
        gate = m.a(x) * m.w
    return gate * m.a(x) * m.w


def write_through_view(m, x):
    y = m.a(x)
    y.view(len(y), -1)[:, :9] *= 3
    return y


def packed(m, x):
    lengths = 1 + (x[:, :, 0] > 0.5).sum(1).clamp_max(N - 1)
    return m.a(pack_padded_sequence(x, lengths, batch_first=True, enforce_sorted=False))[1][0]


def recurrent(layer, n_out):
    return Net(lambda m, x: m.a(x)[0], N * n_out, a=layer)


def transformer(**options):
    layer = nn.TransformerEncoderLayer(N, 2, 8, batch_first=True, **options)
    return Net(
        lambda m, x: m.blocks(m.table(x) + m.places(torch.arange(N))).mean(1),
        table=nn.Embedding(9, N),
        places=nn.Embedding(N, N),
        blocks=nn.TransformerEncoder(layer, 2, enable_nested_tensor=False),
    )


def attention(m, x):
    q, k, v = (part.view(len(x), N, 2, 3).transpose(1, 2) for part in m.a(x).chunk(3, -1))
    return F.scaled_dot_product_attention(q, k, v, is_causal=True)


def conv(**options):
    return nn.Conv2d(2, 4, 3, padding=1, **options)


ROWS = {
    "flat": lambda: torch.randn(N, N),
    "sequence": lambda: torch.randn(N, N, N),
    "tokens": lambda: torch.randint(9, (N, N)),
    "image": lambda: torch.randn(N, 2, N, N),
}

FAST = {
    "flat": {
        "in-place activation": lambda: Net(lambda m, x: m.b(m.a(x).relu_()).mul_(2), a=dense(), b=dense()),
        "in-place on the input": lambda: Net(lambda m, x: m.a(x.mul_(2)), a=dense()),
        "residual": lambda: Net(lambda m, x: x + m.b(x + m.a(x).relu()), a=dense(), b=dense()),
        "tied weights": tied,
        "called twice": lambda: Net(lambda m, x: m.a(m.a(x).tanh()), a=dense()),
        "transposed reuse": lambda: Net(lambda m, x: F.linear(m.a(x).tanh(), m.a.weight.T), a=dense()),
        "closure": captured_by_closure,
        "frozen layer": lambda: through(dense().requires_grad_(False)),
        "frozen weight": lambda: through(frozen(dense(), "weight")),
        "frozen bias": lambda: through(frozen(dense(), "bias")),
        "unused parameter": lambda: Net(lambda m, x: x, a=dense(), w=free(2)),
        "unused output": lambda: Net(lambda m, x: (m.a(x), x)[1], a=dense()),
        "free parameters": lambda: Net(lambda m, x: m.s * x @ m.w, w=free(N, N), s=free(())),
        "parameter as input": lambda: Net(lambda m, x: x * m.a(m.w), a=dense(), w=free(N)),
        "keyword arguments": lambda: Net(lambda m, x: F.linear(weight=m.w, input=x), w=free(N, N)),
        "weight from the row": lambda: Net(lambda m, x: x * m.a(x).softmax(1) @ m.a.weight, a=dense()),
        "subclass": lambda: through(Doubled(N, N)),
        "forward hook": lambda: through(
            altered(dense(), lambda a: a.register_forward_hook(lambda _, x, y: y * x[0]))
        ),
        "pre-hook": lambda: through(
            altered(dense(), lambda a: a.register_forward_pre_hook(lambda _, x: x[0] * 3))
        ),
        "weight norm": lambda: through(parametrizations.weight_norm(dense())),
        "pruned": lambda: through(prune.l1_unstructured(dense(), "weight", 0.5)),
        "partly without gradient": lambda: Net(without_gradient, a=dense(), w=free(N)),
        "detached": lambda: Net(lambda m, x: m.a(x) * m.a(x).detach() + m.a.bias.detach(), a=dense()),
        "stashed activation": lambda: Net(stash, a=dense()),
        "custom function with a vmap rule": lambda: Net(lambda m, x: MappableScale.apply(x, m.w), w=free(N)),
        "bilinear": lambda: Net(lambda m, x: m.a(x, x.sin()), a=nn.Bilinear(N, N, N)),
        "prelu": lambda: through(nn.PReLU(N)),
        "rms norm": lambda: through(nn.RMSNorm(N)),
        "group norm": lambda: through(nn.GroupNorm(2, N)),
        "own vmap": lambda: Net(lambda m, x: torch.vmap(m.a)(x), a=dense()),
        "lstm cell": lambda: Net(lambda m, x: m.a(x, m.a(x))[1], a=nn.LSTMCell(N, N)),
        "gru cell": lambda: Net(lambda m, x: m.a(x, m.a(x)), a=nn.GRUCell(N, N, bias=False)),
    },
    "sequence": {
        "in-place on a sequence": lambda: Net(lambda m, x: m.a(x).relu_(), N * N, a=dense()),
        "time first": lambda: Net(lambda m, x: m.a(x.transpose(0, 1)).tanh().mean(0), a=dense()),
        "folded rows": lambda: Net(lambda m, x: m.a(x.reshape(-1, N)).view(len(x), -1), N * N, a=dense()),
        "interleaved rows": lambda: Net(
            lambda m, x: m.a(x.transpose(0, 1).reshape(-1, N)).view(N, -1, N).tanh().sum(0), a=dense()
        ),
        "rows reversed and back": lambda: Net(lambda m, x: m.a(x.flip(0)).flip(0), N * N, a=dense()),
        "constant input": lambda: Net(lambda m, x: x * m.a(torch.eye(N)), N * N, a=dense()),
        "class token": lambda: Net(
            lambda m, x: m.a(torch.cat([m.w.expand(len(x), 1, N), x], 1)).tanh().mean(1), a=dense(), w=free(N)
        ),
        "ghost norm": lambda: Net(
            lambda m, x: m.b(m.a(x).tanh()), N * 90, a=nn.Linear(N, 80), b=nn.Linear(80, 90)
        ),
        "layer norm": lambda: through(nn.LayerNorm(N), N * N),
        "layer norm over two dimensions": lambda: through(nn.LayerNorm((N, N), bias=False), N * N),
        "conv1d": lambda: through(nn.Conv1d(N, 4, 3, stride=2, padding=1), 12),
        "attention": lambda: Net(attention, N * N, a=nn.Linear(N, 3 * N)),
        "multihead": lambda: Net(
            lambda m, x: m.a(x, x, x)[0], N * N, a=nn.MultiheadAttention(N, 2, batch_first=True)
        ),
        "lstm": lambda: recurrent(nn.LSTM(N, 4, batch_first=True), 4),
        "deep lstm": lambda: recurrent(
            nn.LSTM(N, 4, 2, batch_first=True, bidirectional=True, proj_size=3), 6
        ),
        "lstm, time first": lambda: Net(lambda m, x: m.a(x.transpose(0, 1))[1][1][-1], 4, a=nn.LSTM(N, 4, 2)),
        "gru": lambda: recurrent(nn.GRU(N, 4, 2, batch_first=True, bias=False, bidirectional=True), 8),
        "rnn": lambda: recurrent(nn.RNN(N, 4, batch_first=True), 4),
        "relu rnn": lambda: recurrent(nn.RNN(N, 4, batch_first=True, nonlinearity="relu"), 4),
    },
    "tokens": {
        "embedding": lambda: through(nn.Embedding(9, 2), 12),
        "padding index": lambda: through(nn.Embedding(9, 2, padding_idx=-2), 12),
        "scaled by frequency": lambda: through(nn.Embedding(9, 2, scale_grad_by_freq=True), 12),
        "sparse": lambda: through(nn.Embedding(9, 2, sparse=True), 12),
        "looked up twice": lambda: Net(lambda m, x: m.a(x) * m.a(x // 2), 12, a=nn.Embedding(9, 2)),
        "one token": lambda: Net(lambda m, x: m.a(x[:, 0]), a=nn.Embedding(9, N)),
        "indexed table": lambda: Net(lambda m, x: m.w[x], 12, w=free(9, 2)),
        "tied to the output": tied_to_embedding,
        "transformer": lambda: transformer(dropout=0.0),
        "transformer, evaluating": lambda: transformer(dropout=0.5, norm_first=True).eval(),
    },
    "image": {
        "view of a convolution": lambda: Net(lambda m, x: m.a(x).relu_().view(len(x), -1), 144, a=conv()),
        "convolution twice": lambda: Net(lambda m, x: m.a(m.a(x)[:, :2].tanh()), 144, a=conv()),
        "frames as a batch": lambda: Net(
            lambda m, x: m.a(x.reshape(-1, 1, N, N)).reshape(len(x), -1), 96, a=nn.Conv2d(1, 3, 3)
        ),
        "frozen filters": lambda: through(frozen(conv(), "weight"), 144),
        "channels last": lambda: through(conv().to(memory_format=torch.channels_last), 144),
        "transposed convolution": lambda: through(nn.ConvTranspose2d(2, 1, 3), 64),
        "conv3d": lambda: Net(lambda m, x: m.a(x[:, None]), 50, a=nn.Conv3d(1, 2, 2)),
        "instance norm": lambda: through(nn.InstanceNorm2d(2, affine=True), 72),
        "group norm of images": lambda: through(
            nn.Sequential(conv(), nn.GroupNorm(2, 4), nn.ReLU(True)), 144
        ),
    },
}

LOOPED = {
    "flat": {
        "a number from the data": lambda: Net(lambda m, x: m.a(x) * x.sum(1).item(), a=dense()),
        "masked selection": lambda: Net(
            lambda m, x: torch.stack([m.a(r) * r[r > 0].sum() for r in x]), a=dense()
        ),
        "write into zeros": lambda: Net(lambda m, x: torch.zeros(len(x), N).add_(m.a(x)), a=dense()),
        "custom function": lambda: Net(lambda m, x: Scale.apply(x, m.w), w=free(N)),
        "parameter hook": lambda: through(altered(dense(), lambda a: a.weight.register_hook(torch.tril))),
        "backward hook": lambda: Net(
            lambda m, x: m.b(m.a(x)),
            a=dense(),
            b=altered(dense(), lambda b: b.register_full_backward_hook(lambda _, g, __: (5 * g[0],))),
        ),
        "checkpoint": lambda: Net(lambda m, x: checkpoint(m.a, m.a(x), use_reentrant=False), a=dense()),
        "python's generator": lambda: Net(lambda m, x: m.a(x) + 0 * random.random(), a=dense()),
    },
    "sequence": {"packed sequence": lambda: Net(packed, 4, a=nn.GRU(N, 4, batch_first=True))},
    "image": {"write through a view": lambda: Net(write_through_view, 144, a=conv())},
}


def cases(table):
    return [pytest.param(ROWS[kind], build, id=name) for kind in table for name, build in table[kind].items()]


def labels():
    return torch.randint(3, (N,))


@pytest.mark.parametrize(("rows", "build"), cases(FAST))
def test_fast_path_is_right(rows, build, matches_loop):
    assert matches_loop(build(), rows(), labels()).fast


@pytest.mark.parametrize(("rows", "build"), cases(LOOPED))
def test_the_rest_falls_back_and_says_so(rows, build, matches_loop, caplog):
    assert not matches_loop(build(), rows(), labels()).fast
    assert "slower loop" in caplog.text


@pytest.mark.parametrize(
    "question",
    [lambda x: x.sum() > 0, lambda x: (x[0, 0] > 0).item(), lambda x: True in (x[:, :2] > 0)],
    ids=["truth", "item", "contains"],
)
def test_each_row_takes_its_own_branch_on_the_fast_path(question, matches_loop):
    def forward(m, x):
        return (m.a(x) if x[0, 1] > 0 else m.a(-x)) if question(x) else m.b(x)

    assert matches_loop(Net(forward, a=dense(), b=dense()), ROWS["flat"](), labels()).fast


@pytest.mark.parametrize("mode", ["sum", "mean", "max"])
def test_embedding_bag(mode, matches_loop):
    matches_loop(through(nn.EmbeddingBag(9, N, mode=mode)), ROWS["tokens"](), labels())


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_scripted_layer(matches_loop):
    matches_loop(through(torch.jit.script(dense())), ROWS["flat"](), labels())


@pytest.mark.parametrize(
    ("kind", "build"),
    [
        ("flat", lambda: through(nn.Sequential(dense(), nn.Dropout(0.5), dense()))),
        ("flat", lambda: Net(lambda m, x: m.a(x) * torch.randn_like(x), a=dense())),
        ("image", lambda: through(nn.Sequential(conv(), nn.Dropout(0.5, inplace=True), nn.Dropout2d()), 144)),
        ("flat", lambda: Net(lambda m, x: m.a(x) * torch.empty(len(x), 1).uniform_(), a=dense())),
        ("sequence", lambda: recurrent(nn.LSTM(N, 4, 2, batch_first=True, dropout=0.5), 4)),
        ("tokens", lambda: transformer(dropout=0.3)),
    ],
)
def test_random_layers_stay_fast_and_draw_for_each_row(kind, build, clip):
    gradients, norms = Gradients(build()), []
    same = ROWS[kind]()[[0] * N]
    clip(gradients, same, torch.zeros(N, dtype=torch.long), lambda n: norms.append(n) or n)
    assert gradients.plan.fast
    assert len(norms[0].unique()) > N / 2
    total, _ = clip(gradients, same[:1], labels()[:1], lambda n: 1 / n)
    assert total.norm() == pytest.approx(1, abs=1e-5)


def test_dropout_gives_the_gradient_of_the_mask_that_was_drawn(clip, loop):
    # With inputs of one, the first layer's gradient is zero in just the columns that were dropped.
    model = nn.Sequential(nn.Dropout(0.5), nn.Linear(40, 3))
    total, _ = clip(Gradients(model), torch.ones(1, 40), torch.tensor([1]))
    kept = total[:40] != 0
    assert 5 < kept.sum() < 35
    torch.testing.assert_close(total, loop(model[1], 2.0 * kept[None], torch.tensor([1]))[0].float())


class Step(nn.Module):
    """A layer without parameters, with a buffer and a plain attribute to misuse."""

    def __init__(self, forward):
        super().__init__()
        self.function, self.memory = forward, 0.0
        self.register_buffer("mean", torch.zeros(N))

    def forward(self, x):
        return self.function(self, x)


def remember(m, x):
    m.memory = 0.5 * m.memory + x.detach().mean()
    return x + m.memory


def remember_for_evaluation(m, x):
    if not m.training:
        return x - m.memory
    m.memory = x.detach().mean()
    return x


REFUSED = {
    "batch norm": (lambda: nn.BatchNorm1d(N), "fix_batchnorm: true"),
    "batch norm with no statistics": (
        lambda: nn.BatchNorm1d(N, track_running_stats=False).eval(),
        "replace_batchnorm",
    ),
    "running statistics": (
        lambda: nn.InstanceNorm1d(N, track_running_stats=True),
        "track_running_stats=False",
    ),
    "max norm": (lambda: nn.Embedding(9, N, max_norm=1), "max_norm=None"),
    "lazy": (lambda: nn.LazyLinear(N), "Call the model once"),
    "complex": (lambda: dense(dtype=torch.complex64), "view_as_complex"),
    "batch mean": (lambda: Step(lambda m, x: x - x.mean(0)), "mixes the rows"),
    "functional batch norm": (lambda: Step(lambda m, x: F.batch_norm(x, None, None, training=True)), "mixes"),
    "softmax over rows": (lambda: nn.Softmax(0), "mixes the rows"),
    "earlier rows": (lambda: Step(lambda m, x: x.cumsum(0)), "mixes the rows"),
    "later rows": (lambda: Step(lambda m, x: x.flip(0).cumsum(0).flip(0)), "mixes the rows"),
    "detached mean": (lambda: Step(lambda m, x: F.dropout(x - x.detach().mean(), 0.1)), "mixes the rows"),
    "rows as time": (lambda: nn.TransformerEncoderLayer(N, 2, 8), "batch_first=True"),
    "buffer written": (lambda: Step(lambda m, x: (m.mean.add_(x.detach().mean((0, 1))), x)[1]), "`mean`"),
    "buffer written unseen": (lambda: Step(lambda m, x: (m.mean.data.add_(x.data.sum()), x)[1]), "`mean`"),
    "buffer replaced": (
        lambda: Step(lambda m, x: setattr(m, "mean", x.detach().mean((0, 1))) or x),
        "`mean`",
    ),
    "spectral norm": (lambda: parametrizations.spectral_norm(dense()), "`_u`"),
    "state in an attribute": (lambda: Step(remember), "Keep no state"),
    "state for evaluation": (lambda: Step(remember_for_evaluation), "Keep no state"),
}


@pytest.mark.parametrize(("build", "fix"), REFUSED.values(), ids=REFUSED)
def test_refusals_name_the_layer_and_the_fix(build, fix, clip):
    model = Net(lambda m, x: m.culprit(m.a(x)).tanh(), N * N, a=dense(), culprit=build())
    # A head of zeros hides everything before it from the output.
    nn.init.zeros_(model.head.weight)
    buffers = copy.deepcopy(dict(model.named_buffers()))
    with pytest.raises(UserError, match=r"^Layer culprit") as refusal:
        clip(Gradients(model), ROWS["sequence"](), labels())
    assert fix in str(refusal.value)
    torch.testing.assert_close(dict(model.named_buffers()), buffers, rtol=0, atol=0)
    assert not model.head.weight.any()


def test_a_write_that_only_real_rows_trigger_is_refused(clip):
    layer = Step(lambda m, x: (m.mean.add_(1) if x.max() > 50 else None, x)[1])
    with pytest.raises(UserError, match="`mean`"):
        clip(Gradients(through(layer)), torch.full((N, N), 99.0), labels())


def test_mixing_that_the_guard_cannot_provoke_still_cannot_reach_another_row(matches_loop):
    layer = Step(lambda m, x: x + (x > 50).sum())
    inputs = torch.randn(N, N)
    inputs[0] = 99
    assert matches_loop(through(layer), inputs, labels()).fast


@pytest.mark.parametrize("gradients", ["fast", "reference"])
def test_the_model_can_still_be_copied_and_saved(gradients, clip):
    model = Net(stash, a=dense())
    inputs = ROWS["flat"]()
    expected = copy.deepcopy(model)(inputs)
    clip(Gradients(model, speed=Speed(gradients=gradients)), inputs, labels())
    assert "features" not in vars(model)
    assert not any(layer._forward_hooks or not layer.training for layer in model.modules())
    torch.save(model.state_dict(), io.BytesIO())
    assert torch.equal(copy.deepcopy(model)(inputs), expected)
