"""What a trial asks of a cluster, and how many fit at once."""

import pytest

from search_spaces.sweep_file import Resources
from tuner.cluster import resources


@pytest.mark.parametrize(
    ("nodes", "wanted", "asked", "at_once"),
    [
        ([{"CPU": 8}], {}, {"CPU": 1}, 8),
        ([{"CPU": 16, "GPU": 2}, {"CPU": 4}], {}, {"CPU": 1, "GPU": 0.25}, 8),
        ([{"CPU": 3, "GPU": 1}], {}, {"CPU": 1, "GPU": 0.33}, 3),
        ([{"CPU": 16, "GPU": 2}], {"gpu": 0.4}, {"CPU": 1, "GPU": 0.4}, 4),
        ([{"CPU": 16, "GPU": 2}], {"gpu": 0, "cpu": 4}, {"CPU": 4}, 4),
        ([{"CPU": 4, "GPU": 8}], {}, {"CPU": 0.5, "GPU": 1}, 8),
        ([{"CPU": 2, "GPU": 1}], {"gpu": 0.25}, {"CPU": 0.5, "GPU": 0.25}, 4),
    ],
)
def test_resources(nodes, wanted, asked, at_once):
    assert resources.request(Resources(**wanted), nodes) == asked
    assert resources.capacity(asked, nodes) == at_once


@pytest.mark.parametrize(("trials", "share"), [(3, 1), (4, 1), (5, 0.5), (12, 0.33), (100, 0.25)])
def test_a_few_trials_are_spread_over_the_gpus(trials, share):
    assert resources.request(Resources(), [{"CPU": 64, "GPU": 4}], trials=trials)["GPU"] == share
