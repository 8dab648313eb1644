"""Whole trials on a CUDA device that is not there. Run as a script, with a JSON file of named recipes.

Tensors on the CPU are real. Those on the device are `FakeTensorMode`'s: they have no values, but mixing them
with the CPU's raises as it would on a GPU. What is read back from them is made up. This changes torch
for good, so it needs a process of its own.
"""

import json
import sys
import traceback
from pathlib import Path
from types import SimpleNamespace

import torch
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.utils._pytree import tree_leaves

CUDA, META, aten = torch.device("cuda", 0), torch.device("meta"), torch.ops.aten


class FakeDevice(FakeTensorMode):
    avoid_device_init = True

    def may_turn_const(self, _):
        return False  # or it would compute small tensors for real, on the device

    def dispatch(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        # Autograd would ask the driver for streams. So C++ is told "meta", where Python sees "cuda".
        if func is torch.ops.prim.device.default:
            return META
        if kwargs.get("device") == META:
            kwargs = kwargs | {"device": CUDA}
        asked = kwargs.get("device")
        if not (asked and asked.type == "cuda") and not any(
            isinstance(leaf, FakeTensor) for leaf in tree_leaves((args, kwargs))
        ):
            return func(*args, **kwargs)
        if func is aten._local_scalar_dense.default:
            return False if args[0].dtype == torch.bool else 1.0 if args[0].is_floating_point() else 0
        if func is aten._to_copy.default and asked and asked.type == "cpu":
            return _made_up(args[0].shape, kwargs.get("dtype") or args[0].dtype)
        if func is aten.copy_.default:  # which may cross between devices
            target = args[0]
            return (
                target
                if isinstance(target, FakeTensor)
                else target.copy_(_made_up(target.shape, target.dtype))
            )
        return super().dispatch(func, types, args, kwargs)


def _made_up(shape, dtype):
    """True suits `isfinite`, and 0 suits a class."""
    return torch.full(shape, 0.5).to(dtype)


class CpuGenerator(torch.Generator):
    def __new__(cls, *_):
        return super().__new__(cls)


def pretend():
    """Stand in for the driver, and for the checks that compare values."""
    from trainables.gradients import fast, guard

    FakeTensor.is_cuda = property(lambda self: self.fake_device.type == "cuda")
    FakeTensor.is_meta = False
    generator = SimpleNamespace(manual_seed=lambda _: None, set_offset=lambda _: None)
    torch.cuda.default_generators = (generator,)
    torch.cuda.get_rng_state = lambda *_: torch.zeros(16, dtype=torch.uint8)
    torch.cuda.set_rng_state = lambda *_: None
    torch.cuda.mem_get_info = lambda *_: (2**33, 2**34)
    torch.cuda.memory_allocated = torch.cuda.memory_reserved = lambda *_: 0
    torch.cuda.get_device_name = lambda *_: "Fake GPU"
    torch.Tensor.pin_memory = lambda self: self
    torch.Generator = CpuGenerator

    def verdict(objective, inputs, targets, *, try_fast):
        rows = (each.repeat_interleave(guard.N_ROWS, 0) for each in (inputs, targets))
        return guard.Verdict(None, fast.bytes_per_row(objective, *rows) if try_fast else 0)

    guard.examine = verdict


def main():
    from trainables import datasets
    from trainables.config.recipe import Recipe
    from trainables.models.build import build_model
    from trainables.training import run as running
    from trainables.workers.checkpoint import checkpoint_of, restore

    recipes = {n: Recipe.model_validate(k) for n, k in json.loads(Path(sys.argv[1]).read_text()).items()}
    pretend()
    for name, recipe in recipes.items():
        data = datasets.load(recipe)
        model = build_model(recipe, data)  # out here, since transformers loads by way of "meta"
        running.build_model = lambda *_, model=model: model
        try:
            with FakeDevice(allow_non_fake_inputs=True):
                run = running.Run(recipe, data.to(CUDA), CUDA, seed=2**200, score_test=True)
                row = run.epoch()
                restore(run, checkpoint_of(run))
                run.epoch()
            found = f"{row['device']}, {row['gradients']}"
        except Exception as error:
            traceback.print_exc()
            found = str(error)
        print(json.dumps([name, found]), flush=True)


if __name__ == "__main__":
    main()
