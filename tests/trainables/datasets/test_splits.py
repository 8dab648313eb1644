import numpy as np
import pytest
import torch

from trainables.config.task import Task
from trainables.datasets import load
from trainables.datasets.splits import split
from trainables.datasets.storage import source_of, tensors_of
from trainables.errors import UserError


def chosen(rows, validation=None, **dataset):
    task = Task(dataset={"path": "rows.csv", **dataset}, validation=validation)
    return split(task, rows, lambda: None, has_val=False, has_test=False)


@pytest.mark.parametrize(
    ("n", "settings", "sizes"),
    [
        (1000, {}, (810, 90, 100)),
        (200_000, {}, (190_000, 5000, 5000)),
        (1000, {"validation": 0.29, "test_size": 900}, (71, 29, 900)),
        (1000, {"validation": 50, "test_size": 0}, (950, 50, 0)),
        (3, {}, (1, 1, 1)),
    ],
)
def test_the_sets_share_out_the_rows(n, settings, sizes):
    result = chosen(n, **settings)
    sets = [result.train, result.val, np.array([], int) if result.test is None else result.test]
    assert tuple(map(len, sets)) == sizes
    assert np.array_equal(np.sort(np.concatenate(sets)), np.arange(n))


def test_the_order_is_splitmix64_so_stored_sweeps_keep_their_rows():
    def splitmix(position):
        z = (position + 1) * 0x9E3779B97F4A7C15 % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    assert splitmix(0) == 0xE220A8397B1DCDAF
    order = sorted(range(100), key=splitmix)
    assert chosen(100).val.tolist() == sorted(order[:9])
    assert chosen(100).test.tolist() == sorted(order[-10:])


def test_removing_a_training_file_leaves_the_held_out_files_alone():
    names = [f"cat/{index}.png" for index in range(100)]
    before = chosen(names, validation=10, test_size=10)
    fewer = [name for name in names if name != names[before.train[0]]]
    after = chosen(fewer, validation=10, test_size=10)
    assert [names[i] for i in before.val] == [fewer[i] for i in after.val]


def test_train_rows_takes_part_of_the_same_training_rows():
    full, part = chosen(1000), chosen(1000, train_rows=50)
    assert len(part.train) == 50
    assert set(part.train) < set(full.train)
    assert np.array_equal(part.val, full.val)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"validation": 90}, "none remain to train on"), ({"train_rows": 82}, "only 81 training rows")],
)
def test_impossible_sizes(settings, message):
    with pytest.raises(UserError, match=message):
        chosen(100, **settings)


def test_validating_on_the_test_rows_trains_on_all_the_rest(whole):
    data = load(Task(dataset="digits", validation="test"))
    assert data.summary["rows"] == {"train": 1437, "validation": 360, "test": 360}
    assert torch.equal(whole(data.val)[0], whole(data.test)[0])


def test_moving_to_a_device_moves_one_copy(read, patients):
    for data in (load(Task(dataset="digits")), read(patients)):
        moved = data.to("meta")
        assert source_of(moved.train) is source_of(moved.val)
        assert {tensor.device.type for tensor in tensors_of(source_of(moved.train)).values()} == {"meta"}
        inputs, _ = moved.train.take(torch.tensor([0, 1]))
        assert (inputs.device.type, inputs.shape) == ("meta", (2, *data.input_shape))


def test_rows_that_would_crowd_a_gpu_stay_on_the_host(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (200_000, 2**30))
    data = load(Task(dataset="digits"))
    assert data.to("cuda") is data


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_rows_on_a_gpu_equal_those_on_the_host(read, patients, whole):
    for data in (load(Task(dataset="digits")), read(patients)):
        inputs, _ = whole(data.to("cuda").train)
        assert inputs.is_cuda
        torch.testing.assert_close(inputs.cpu(), whole(data.train)[0])
