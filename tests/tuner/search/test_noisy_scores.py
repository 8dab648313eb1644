import pytest

from tuner.search.noisy_scores import score_of


def test_the_interval_allows_for_scoring_the_training_rows():
    held_out, trained_on = (score_of("accuracy", [3200, 800], 1.0, 4000, 4000, each) for each in (0, 200))
    assert (trained_on.value, trained_on.high) == (0.8, held_out.high)
    # A row's spread is √(0.8 · 0.2).
    assert held_out.low - trained_on.low == pytest.approx(0.4 * 200 / 4000, rel=0.1)
