"""A user's model that says where each of its epochs ran, and misbehaves when the test asks it to."""

import itertools
import json
import os
import time
from pathlib import Path

import ray
import torch
from layers import head  # a file beside this one, which must travel too
from torch import nn


class Watched(nn.Sequential):
    def train(self, mode=True):
        if not mode and ray.is_initialized() and ray.get_runtime_context().get_actor_id():
            self._note(next(self.scorings))  # each epoch ends with one
        return super().train(mode)

    def _note(self, epoch):
        facts = {
            "tag": self.tag,
            "cache": os.environ["D2P2_CACHE"],
            "threads": torch.get_num_threads(),
            "gpus": len(ray.get_gpu_ids()),
        }
        with (self.notes / "epochs").open("a") as file:
            file.write(json.dumps(facts) + "\n")
        if epoch == 3 and (self.notes / "die").exists():
            (self.notes / "die").unlink()
            os._exit(1)
        while epoch == 3 and (self.notes / "hold").exists():
            time.sleep(0.05)


def build(input_shape, n_classes, notes, tag="a"):
    model = Watched(head(input_shape[0], n_classes))
    model.notes, model.tag = Path(notes), tag
    model.scorings = itertools.count(1)  # A plain attribute would be put back.
    return model
