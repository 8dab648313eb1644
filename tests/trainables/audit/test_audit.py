import json
from dataclasses import replace

import numpy as np
import pytest
import torch
import yaml
from typer.testing import CliRunner

from trainables import datasets
from trainables.audit import Audit
from trainables.audit.canaries import watch_run
from trainables.config.recipe import Recipe
from trainables.errors import UserError
from trainables.gradients.forms import Outer
from trainables.training.mechanism import Mechanism
from trainables.training.randomness import Randomness
from tuner.cli.app import app

CPU = torch.device("cpu")
# What the demo exports within ε = 1, but for σ: 650 parameters, and 48 steps on 1,150 rows.
DEMO = {
    "dataset": "digits",
    "model": "linear",
    "validation": 0.2,
    "method": "dp2",
    "epsilon": 0.9262,
    "epochs": 6,
    "batch_size": 145,
    "lr": 0.09985,
    "momentum": 0.9,
    "gamma": 0.001754,
    "p_fraction": 0.5444,
}
METHODS = ["dpsgd", "d2p", "dp2", "d2p2"]


@pytest.fixture(scope="module")
def data():
    return datasets.load(Recipe(**DEMO))


@pytest.fixture
def audit(data):
    def carry_out(runs=3, seed=0, **settings):
        return Audit(Recipe(**DEMO | settings), data, CPU, seed=seed, runs=runs).carry_out()

    return carry_out


def quarter_noise(patch):
    privatise = Mechanism.privatise

    def quiet(self, total, epoch):
        return privatise(replace(self, plan=replace(self.plan, sigma=self.plan.sigma / 4)), total, epoch)

    patch.setattr(Mechanism, "privatise", quiet)


def no_clipping(patch):
    patch.setattr(Mechanism, "factor", lambda self, norms: torch.ones_like(norms))


def repeated_noise(patch, pattern=lambda step: 0):
    """Steps for which `pattern` gives the same get the same noise."""
    normal_like = Randomness.normal_like

    def stale(self, like):
        drawn = vars(self).setdefault("drawn", [])
        drawn.append(normal_like(self, like))
        return drawn[pattern(len(drawn) - 1)].clone()

    patch.setattr(Randomness, "normal_like", stale)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_passes(audit, method):
    found = audit(method=method, epsilon=5)
    assert found.verdict == "passed"
    assert 0.5 < found.lower_bound < found.epsilon <= 5 < found.reach
    assert found.longest_row == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("plant", [quarter_noise, no_clipping, repeated_noise])
@pytest.mark.parametrize(
    "method", [*(pytest.param(method, marks=pytest.mark.long) for method in ("dpsgd", "d2p", "dp2")), "d2p2"]
)
def test_the_canaries_catch_planted_bugs(audit, monkeypatch, method, plant):
    plant(monkeypatch)
    found = audit(method=method)
    assert found.lower_bound > found.epsilon
    assert found.verdict == "failed"


@pytest.mark.parametrize("plant", [quarter_noise, no_clipping, repeated_noise])
def test_they_do_so_with_other_settings_and_a_larger_budget(audit, monkeypatch, plant):
    plant(monkeypatch)
    settings = {"projection": "layerwise", "projection_scale": "paper", "clipping": "classic"}
    model = {"name": "mlp", "args": {"width": 16}}
    assert audit(2, method="d2p2", epsilon=3, model=model, clip_norm=0.1, **settings).refuted


@pytest.mark.parametrize("pattern", [lambda step: step - step % 2, lambda step: step % 8])
def test_noise_that_repeats_in_pairs_or_each_epoch_is_caught(audit, monkeypatch, pattern):
    repeated_noise(monkeypatch, pattern)
    found = audit(1, method="d2p2")
    assert (found.refuted, found.attack) == (True, "cancellation")


def test_a_wrong_norm_in_the_real_models_layer_is_caught(audit, monkeypatch):
    squares = Outer.squares
    # Too slight for the check at the start of a run to turn to the loop over single rows.
    monkeypatch.setattr(Outer, "squares", lambda self: 0.996 * squares(self))
    found = audit(1, gamma=1e-6)
    assert (found.verdict, found.refuted, found.unclipped) == ("failed", False, True)


def test_a_trace_shows_the_planned_sampling_clipping_and_noise():
    recipe = Recipe(**DEMO | {"method": "d2p", "epsilon": None, "sigma": 0.05, "clipping": "classic"})
    seen = watch_run(recipe.model_copy(update={"clip_norm": 3}), 1150, [649, 1], 650, CPU, seed=0)
    sampled = seen.trace.round()
    assert set(np.unique(sampled)) == {0, 1}
    assert not sampled[:, ~seen.inside].any()
    assert sampled[:, seen.inside].mean() == pytest.approx(145 / 1150, rel=0.06)
    noise = (seen.trace - sampled).reshape(6, -1).std(axis=1)
    assert noise == pytest.approx(0.05 / np.arange(1, 7) ** 0.25, rel=0.04)


def test_a_layer_of_one_parameter_takes_canaries():
    settings = {"epsilon": None, "sigma": 0.05, "epochs": 1, "projection": "layerwise"}
    seen = watch_run(Recipe(**DEMO | settings), 1150, [9, 1], 10, CPU, seed=0)
    assert seen.trace.shape == (8, 10)
    assert np.isfinite(seen.trace).all()


def test_a_long_audit_is_scored_in_parts(audit, monkeypatch):
    quarter_noise(monkeypatch)
    monkeypatch.setattr("trainables.audit.runs._MOST_TRACED", 48 * 500)
    found = audit()
    assert (found.refuted, found.guesses.canaries) == (True, 1000)


def test_only_a_seed_makes_it_repeat(audit):
    assert audit(1, epochs=1) == audit(1, epochs=1)
    recipe = Recipe(**DEMO | {"epochs": 1})
    first, second = (watch_run(recipe, 1150, [650], 100, CPU, seed=None) for _ in range(2))
    assert (first.inside != second.inside).any()
    assert (first.trace != second.trace).any()


def test_too_few_canaries_to_fail_is_not_a_pass(audit, data):
    assert audit(1, epsilon=8, epochs=1).verdict == "inconclusive"
    planned = Audit(Recipe(**DEMO | {"epsilon": 8}), data, CPU)
    assert planned.runs * planned.canaries > 10 * np.exp(8)


def test_a_config_with_no_guarantee_is_refused(audit):
    with pytest.raises(UserError, match="no ε to audit"):
        audit(method="sgd", epsilon=None)


def test_the_command_gives_a_verdict_and_saves_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "best.yaml").write_text(yaml.safe_dump(DEMO))
    command = ["audit", "best.yaml", "--runs", "1", "--seed", "0", "--set", "method=d2p"]
    passed = CliRunner().invoke(app, command)
    assert (passed.exit_code, passed.stdout[:7]) == (0, "Passed:")
    assert "No audit can prove privacy" in passed.stdout
    assert "ε does not cover it" in passed.stdout

    repeated_noise(monkeypatch)
    failed = CliRunner().invoke(app, [*command, "--json"])
    report = json.loads(failed.stdout)
    assert (failed.exit_code, report["verdict"], report["method"]) == (1, "failed", "d2p")
    assert report["epsilon"] <= 0.9262 < report["epsilon_lower_bound"] <= report["epsilon_reach"]
    assert CliRunner().invoke(app, command).stdout.startswith("FAILED: training leaks more")
    assert [path.name for path in tmp_path.iterdir()] == ["best.yaml"]
