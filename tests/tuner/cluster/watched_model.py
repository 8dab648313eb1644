"""A user's model that says where each of its epochs ran, and misbehaves when the test asks it to."""

import json
import os
import time
from pathlib import Path

import ray
import torch
from layers import head  # a file beside this one, which must travel too
from torch import nn


class Watched(nn.Sequential):
    epochs = 0

    def train(self, mode=True):
        if not mode and ray.is_initialized() and ray.get_runtime_context().get_actor_id():
            self.epochs += 1  # each epoch ends with one scoring
            self._note()
        return super().train(mode)

    def _note(self):
        facts = {
            "tag": self.tag,
            "cache": os.environ["D2P2_CACHE"],
            "threads": torch.get_num_threads(),
            "gpus": len(ray.get_gpu_ids()),
        }
        with (self.notes / "epochs").open("a") as file:
            file.write(json.dumps(facts) + "\n")
        if self.epochs == 3 and (self.notes / "die").exists():
            (self.notes / "die").unlink()
            os._exit(1)
        while self.epochs == 3 and (self.notes / "hold").exists():
            time.sleep(0.05)


def build(input_shape, n_classes, notes, tag="a"):
    model = Watched(head(input_shape[0], n_classes))
    model.notes, model.tag = Path(notes), tag
    return model
