import copy

import pytest
import torch
from torch.nn import functional as F

from trainables.config.speed import Speed
from trainables.gradients import Gradients
from trainables.rows import TensorRows


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def _normalise(norms):
    return 1 / (norms + 0.01)


def _loop(model, inputs, targets, loss=None):
    """Σ g/(‖g‖+0.01), the summed loss and the norms, by ordinary `backward` calls on one row at a time."""
    trained = [p for p in model.parameters() if p.requires_grad]
    total, summed, norms = torch.zeros(sum(p.numel() for p in trained), dtype=torch.float64), 0.0, []
    for row in range(len(inputs)):
        value = (loss or F.cross_entropy)(model(inputs[[row]]), targets[[row]]).sum()
        value.backward()
        grads = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in trained]
        gradient = torch.cat([g.flatten() for g in grads]).double().cpu()
        model.zero_grad()
        norms.append(gradient.norm())
        if gradient.isfinite().all():
            total += gradient * _normalise(gradient.norm())
            summed += value.item() if value.isfinite() else 0
    return total, summed, torch.stack(norms)


def _clip(gradients, inputs, targets, factor=_normalise):
    return gradients.clipped(TensorRows(inputs, targets), torch.arange(len(inputs)), factor)


def _matches_loop(model, inputs, targets, *, loss=None, tolerance=2e-5, **speed):
    """Assert that the sum, the loss and every norm are the loop's, and return the plan that was used."""
    norms = []
    state = copy.deepcopy(model.state_dict())
    gradients = Gradients(model, loss=loss, speed=Speed(**speed))
    total, summed = _clip(gradients, inputs, targets, lambda n: norms.append(n) or _normalise(n))
    assert all(p.grad is None for p in model.parameters())
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    expected, expected_loss, expected_norms = _loop(model, inputs, targets, loss)
    assert expected.norm() > 0
    assert (total.cpu() - expected).norm() <= tolerance * max(expected.norm(), 1)
    assert summed.item() == pytest.approx(expected_loss, rel=tolerance, abs=tolerance)
    finite = expected_norms.isfinite()
    found = torch.cat(norms).double().cpu()
    if len(norms) > 1 and finite.all():  # rows that take different branches come in another order
        found, expected_norms = found.sort().values, expected_norms.sort().values
    torch.testing.assert_close(found[finite], expected_norms[finite], rtol=tolerance, atol=tolerance / 10)
    return gradients.plan


@pytest.fixture(scope="session")
def loop():
    return _loop


@pytest.fixture(scope="session")
def clip():
    return _clip


@pytest.fixture(scope="session")
def matches_loop():
    return _matches_loop
