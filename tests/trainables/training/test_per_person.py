"""A person's rows make one gradient, which is normalised once."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
import torch
from scipy.stats import chisquare
from torch import nn
from torch.nn import functional as F

from trainables import PrivateTrainer, RunConfig
from trainables.datasets.persons import NO_ROW, NOBODY, ROWS_A_STEP, PersonRows, person_numbers
from trainables.gradients import Gradients
from trainables.rows import TensorRows
from trainables.training.per_person import per_person


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Flatten(), nn.Linear(5, 32), nn.Tanh(), nn.Linear(32, 3))


def normalise(norms):
    return 1 / (norms + 0.01)


def squared_error(outputs, targets):
    assert len(outputs) == len(targets) == 1
    return (outputs - torch.eye(3)[targets]).square()


def numbered(people):
    """Each row's input and target are its position."""
    positions = torch.arange(len(people))
    return PersonRows(TensorRows(positions[:, None].float(), positions), np.array(people))


@pytest.mark.parametrize("loss", [None, squared_error])
def test_the_fast_sum_matches_a_loop_over_people(loss):
    model = network()
    people = np.random.default_rng(0).permutation(np.repeat([7, -3, 10**15, 2, 40], [1, 2, 3, 4, 1]))
    inputs, targets = torch.randn(len(people), 5), torch.randint(3, (len(people),))
    expected = 0
    for person in set(people):
        own = np.flatnonzero(people == person)
        losses = [(loss or F.cross_entropy)(model(inputs[[i]]), targets[[i]]).sum() for i in own]
        parts = torch.autograd.grad(sum(losses) / len(own), list(model.parameters()))
        gradient = torch.cat([part.flatten() for part in parts])
        expected += gradient * normalise(gradient.norm())

    module, mean_loss = per_person(model, loss)
    gradients = Gradients(module, loss=mean_loss)
    total, _ = gradients.clipped(PersonRows(TensorRows(inputs, targets), people), torch.arange(5), normalise)
    assert gradients.plan.fast
    assert gradients.layer_sizes == Gradients(model).layer_sizes
    torch.testing.assert_close(total, expected, atol=1e-5, rtol=1e-4)


def test_someone_with_a_thousand_rows_moves_the_sum_by_at_most_one():
    module, loss = per_person(network())
    people = np.concatenate([np.repeat(np.arange(1, 21), 3), np.zeros(1000, np.int64)])
    inputs, targets = torch.randn(1060, 5), torch.randint(3, (1060,))
    inputs[60:], targets[60:] = 3.0, 0

    def total(n_rows):
        rows = PersonRows(TensorRows(inputs[:n_rows], targets[:n_rows]), people[:n_rows])
        return Gradients(module, loss=loss).clipped(rows, torch.arange(len(rows)), normalise)[0]

    assert 0.9 < (total(1060) - total(60)).norm() <= 1


def test_empty_places_hold_nothing_of_anyone_else():
    inputs, targets = numbered([5, 9, 5, 1]).take(torch.tensor([2, 1]))
    assert targets.tolist() == [[1, NO_ROW, NO_ROW, NO_ROW], [0, 2, NO_ROW, NO_ROW]]
    assert inputs.squeeze(2).tolist() == [[1, 1, 1, 1], [0, 2, 0, 0]]


def test_every_choice_of_a_persons_rows_is_as_likely():
    torch.manual_seed(0)
    _, targets = numbered([0, 1, 1, 1, 2, 1, 1, 1]).take(torch.ones(6000, dtype=torch.int64))
    choices = Counter(map(frozenset, targets.tolist()))
    assert all(len(rows) == ROWS_A_STEP and rows <= {1, 2, 3, 5, 6, 7} for rows in choices)
    assert len(choices) == 15
    assert chisquare(list(choices.values())).pvalue > 0.001


def test_one_row_of_each_person_does_not_follow_a_seed():
    rows = numbered(np.arange(600) % 200)
    torch.manual_seed(0)
    first = rows.one_row_each().positions
    torch.manual_seed(0)
    assert (first % 200).tolist() == list(range(200))
    assert not torch.equal(first, rows.one_row_each().positions)


@pytest.mark.parametrize("seed", [1, 2**100])
def test_the_trainer_trains_the_model_itself_and_repeats_with_a_seed(seed):
    def trained():
        model = network()
        inputs = torch.randn(1200, 5)
        rows = PersonRows(TensorRows(inputs, inputs[:, :3].argmax(dim=1)), np.arange(1200) // 6)
        module, loss = per_person(model)
        config = RunConfig(method="dpsgd", sigma=1, batch_size=50, lr=1, epochs=3)
        trainer = PrivateTrainer(module, config, len(rows), loss=loss, seed=seed)
        torch.seed()
        for _ in range(3):
            trainer.epoch(rows)
        assert (model(inputs).argmax(dim=1) == rows.rows.targets).float().mean() > 0.8
        return model[1].weight

    assert torch.equal(trained(), trained())


def test_ids_are_tidied_but_not_folded():
    cells = pa.chunked_array([["a7", " a7 ", "A7", "7", "7.0"], ["07", "", None, "N/A", "Unknown"]])
    numbers = person_numbers(cells, ["unknown"]).tolist()
    assert [numbers.index(number) for number in numbers[:6]] == [0, 0, 2, 3, 3, 5]
    assert min(numbers[:6]) >= 0
    assert numbers[6:] == [NOBODY] * 4


def test_a_persons_number_depends_on_their_id_alone():
    columns = (["123456789012"], [123456789012, 5], [123456789012.0, float("nan"), None])
    text, whole, floats = (person_numbers(pa.chunked_array([cells]), []) for cells in columns)
    assert text[0] == whole[0] == floats[0] != whole[1]
    assert floats[1:].tolist() == [NOBODY, NOBODY]
