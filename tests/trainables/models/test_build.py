import pytest
import torch
from torch import nn
from torch.nn import functional as F

from trainables import UserError, clipped_sum
from trainables.config.model import ModelSpec
from trainables.models.build import instantiate
from trainables.problems.classification import Classification


@pytest.mark.parametrize("args", [{}, {"num_classes": 3}])
def test_a_librarys_model_gets_the_datas_classes(args):
    spec = ModelSpec(factory="torchvision.models:squeezenet1_1", args=args)
    model = instantiate(spec, (3, 32, 32), Classification(("a", "b", "c")))
    assert model(torch.rand(2, 3, 32, 32)).shape == (2, 3)


@pytest.mark.parametrize("loss", [None, F.cross_entropy])
def test_a_squeeze_that_drops_the_batch_is_named(loss):
    class Squeezing(nn.Linear):
        def forward(self, inputs):
            return super().forward(inputs.squeeze())

    with pytest.raises(UserError, match=r"squeeze\(\) drops it, so use flatten\(1\)"):
        clipped_sum(Squeezing(4, 3), torch.randn(5, 4, 1), torch.zeros(5).long(), loss=loss)
