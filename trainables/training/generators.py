"""Key the global generators, from which dropout and a dataset's augmentation draw.

Their draws are dealt by position in the batch, so one row's presence changes every later row's. If the draws
can be guessed, that row moves the sum by far more than 1. If they are secret and independent, it does not:
give every row of the dataset a draw of its own beforehand, and the step has the same distribution, while
for any fixed draws one row adds only its own clipped gradient. ε holds for each such choice, and so for
their mixture.

A seed is not enough for that. Torch's CPU generator keeps 32 bits of one, so its whole state is filled.
That generator is still not cryptographic, and some builds make a whole mask from 31 bits of it, so on the
CPU dropout's masks are drawn here, by AES.
"""

import functools
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from trainables.errors import UserError
from trainables.training.randomness import Randomness

aten = torch.ops.aten

# The Mersenne Twister's 624 words, among the 64-bit words of the state of torch's CPU generator.
_TWISTER = slice(3, 627)


@contextmanager
def restored(device: torch.device, *, others: bool) -> Iterator[None]:
    """Put torch's generators back afterwards, and with `others` Python's and NumPy's too."""
    states = (random.getstate(), np.random.get_state(legacy=False)) if others else None
    try:
        with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
            yield
    finally:
        if states:
            random.setstate(states[0])
            np.random.set_state(states[1])


def seed_torch(device: torch.device, seed: int) -> None:
    """For a run with a short seed. It touches no generator that `restored` will not put back."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        torch.cuda.default_generators[device.index].manual_seed(seed)


def key_all(device: torch.device, source: Randomness) -> bytes:
    """Give every global generator a secret state. Returns that of torch's for the CPU."""
    words = source.words(624 + 10)
    state = _blank_state().copy()
    state[_TWISTER] = words[:624] & 0xFFFFFFFF
    torch.set_rng_state(torch.from_numpy(state.view(np.uint8)))
    random.seed(int.from_bytes(words[624:628].tobytes(), "big"))
    np.random.seed(words[628:632].view(np.uint32))
    if device.type == "cuda":
        generator = torch.cuda.default_generators[device.index]
        generator.manual_seed(int(words[632]))
        generator.set_offset(int(words[633]) & (2**62 - 4))  # it must be a multiple of 4
    return torch_state()


@contextmanager
def secret(device: torch.device) -> Iterator[None]:
    """Within this block, the global generators give new and secret draws. They are put back afterwards."""
    with restored(device, others=True):
        key_all(device, Randomness(None))
        with SecretMasks():
            yield


def states(device: torch.device) -> bytes:
    """Changes whenever a global generator draws."""
    on_device = torch.cuda.get_rng_state(device).numpy().tobytes() if device.type == "cuda" else b""
    return torch_state() + on_device + repr((random.getstate(), np.random.get_state())).encode()


def torch_state() -> bytes:
    return torch.get_rng_state().numpy().tobytes()


class SecretMasks(TorchDispatchMode):
    """Replaces the CPU's random operations that torch may hand to MKL's 31-bit generator.

    Each takes its AES key from torch's generator, so code that rewinds that, as activation checkpointing
    does, gets the same mask again.
    """

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _REPLACEMENTS and args[0].is_cpu and kwargs.get("generator") is None:
            return _REPLACEMENTS[func](*args)
        return func(*args, **kwargs)


def _source() -> Randomness:
    key = torch.randint(2**16, (16,), device="cpu").numpy().tobytes()
    return Randomness(int.from_bytes(key, "big"), "mask")


def _bernoulli_(out: Tensor, p: float = 0.5) -> Tensor:
    if not 0 <= p <= 1:
        raise ValueError(f"A probability must be from 0 to 1, not {p}.")
    draws = _source().words(-(-out.numel() // 2)).view(np.uint32)[: out.numel()]
    return out.copy_(torch.from_numpy((draws < round(p * 2**32)).view(np.uint8)).view(out.shape))


def _exponential_(out: Tensor, rate: float = 1.0) -> Tensor:
    return out.copy_(torch.from_numpy(-np.log(_source().uniform(out.numel())) / rate).view(out.shape))


def _dropout(inputs: Tensor, p: float, train: bool | None) -> tuple[Tensor, Tensor]:
    kept = 1.0 if train is False else 1 - p
    mask = _bernoulli_(torch.empty_like(inputs, dtype=torch.bool), kept)
    return (inputs * mask).mul_(1 / kept if kept else 0), mask


_REPLACEMENTS: dict[Any, Any] = {
    aten.bernoulli_.float: _bernoulli_,
    aten.bernoulli.p: lambda like, p: _bernoulli_(torch.empty_like(like), p),
    aten.native_dropout.default: _dropout,
    aten.exponential_.default: _exponential_,
}


@functools.cache
def _blank_state() -> np.ndarray:
    """The state of a generator that has not drawn yet, once its layout is confirmed."""
    state = torch.Generator("cpu").manual_seed(1).get_state().numpy().view(np.int64)
    if not np.array_equal(state[_TWISTER], np.random.RandomState(1).get_state()[1]):  # type: ignore[index]
        raise UserError(
            f"Torch {torch.__version__} stores its generator in a way that this version does not know, so "
            "dropout cannot be kept secret. Upgrade d2p2-tune, or use an earlier torch."
        )
    return state
