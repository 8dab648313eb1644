"""An actor that is reused keeps nothing of its last trial."""

import gc
import weakref

import pytest
import torch

from trainables import PrivateTrainable

CONFIG = {"dataset": "digits", "model": "cnn", "sigma": 1, "batch_size": 512, "epochs": 1, "seed": 0}


def after_a_trial():
    # The base class's constructor only adds log folders and a look-up of this node's address.
    actor = object.__new__(PrivateTrainable)
    actor.setup(CONFIG)
    actor.step()
    return actor


def test_the_next_trial_does_not_keep_the_last_model_alive():
    actor = after_a_trial()
    weight = weakref.ref(next(actor._run.model.parameters()))
    actor.reset_config(CONFIG)
    gc.collect()
    assert weight() is None


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_memory_returns_to_the_same_level_after_every_trial():
    actor, levels = after_a_trial(), []
    for _ in range(3):
        actor.reset_config(CONFIG)
        actor.step()
        busy = torch.cuda.memory_allocated()
        actor.cleanup()
        levels.append(torch.cuda.memory_allocated())
        assert levels[-1] < busy
    assert len(set(levels)) == 1
