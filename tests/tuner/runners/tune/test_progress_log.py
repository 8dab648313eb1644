"""Progress where standard error is not a terminal."""

import time

import pytest

from tuner.console import Progress
from tuner.runners.tune.monitor import Monitor


@pytest.fixture
def logged(simulation, capsys, monkeypatch):
    """Runs a sweep of 4 epochs a trial on a clock that only its epochs move, and gives its progress lines."""
    monkeypatch.setenv("TTY_COMPATIBLE", "0")
    clock = [1e9]
    monkeypatch.setattr(time, "time", lambda: clock[0])

    def run(score, epoch_seconds=0, **sweep):
        simulated = simulation(score, search="random", epochs=4, **sweep)
        controller = simulated.controller
        monitor, report = Monitor(controller, Progress()), controller.report

        def watched(*arguments):
            monitor.update()
            clock[0] += epoch_seconds
            going = report(*arguments)
            monitor.update()
            return going

        controller.report = watched
        simulated.run()
        announcement, *lines = capsys.readouterr().err.splitlines()
        assert "on 5,000 rows" in announcement
        return lines

    return run


def test_a_log_has_a_line_for_the_first_trial_and_for_each_tenth(logged):
    lines = logged(None, trials=50, repeats=2)
    assert [line.split()[0] for line in lines] == [f"{done}/50" for done in (1, *range(5, 51, 5))]


def test_the_front_is_logged_only_when_it_has_changed(logged):
    scores = iter([0.5] * 4 * 5 + [0.75] * 4 * 5)
    lines = logged(lambda *_: next(scores), trials=10, epsilon=2)
    fronts = {line.split()[0]: line.partition("Best accuracy: ")[2] for line in lines if "Best" in line}
    assert len(lines) == 10
    assert fronts == {"1/10": "50.0% at ε ≤ 2", "6/10": "75.0% at ε ≤ 2"}


def test_a_slow_trial_is_logged_after_each_minute_of_quiet(logged):
    lines = logged(None, epoch_seconds=30, trials=2)
    assert [line.split()[0] for line in lines] == ["0/2", "1/2", "1/2", "2/2"]
