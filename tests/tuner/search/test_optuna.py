"""Optuna's samplers, and the user's, propose every trial; and a sweep opens as an Optuna study."""

import json

import numpy as np
import optuna
import pytest
from optuna.storages.journal import JournalFileBackend, JournalStorage

from search_spaces.space import Space
from trainables import UserError
from tuner.search import budgeted
from tuner.storage.history import History

RECORDING = """
import optuna

asked, told = [], []

class Recording(optuna.samplers.RandomSampler):
    def sample_independent(self, study, trial, name, distribution):
        value = super().sample_independent(study, trial, name, distribution)
        asked.append((trial.number, name, value))
        return value

    def after_trial(self, study, trial, state, values):
        told.append(values)

def make(seed):
    return Recording(seed)

def wrong():
    return 3
"""


@pytest.fixture
def recording(tmp_path):
    from trainables.basics import user_code

    (path := tmp_path / "samplers.py").write_text(RECORDING)
    return str(path), user_code.find(f"{path}:make").__globals__


def test_the_built_in_search_is_a_sampler_and_a_pruner_of_the_study(simulation):
    simulated = simulation(trials=20)
    trials, study = simulated.run(), simulated.controller._search.study
    assert isinstance(study.sampler, optuna.samplers.BaseSampler)
    assert isinstance(study.pruner, optuna.pruners.BasePruner)
    assert [each.params for each in study.trials] == [trial.params for trial in trials]
    assert [each.state.name.lower() for each in study.trials] == [trial.status for trial in trials]
    assert {trial.status for trial in trials} == {"complete", "pruned"}


@pytest.mark.parametrize(
    "name", ["tpe", "nsga2", "qmc", "random", pytest.param("gp", marks=pytest.mark.long)]
)
def test_a_named_sampler_runs_a_sweep_and_resumes_with_new_points(simulation, name):
    first = simulation(trials=12, epochs=3, sampler=name)
    first.run(most_reports=17)
    history = History()
    for event in first.events:
        history.apply(event)
    resumed = simulation(trials=12, epochs=3, sampler=name, history=history)
    trials = resumed.run()
    assert name.replace("2", "ii") in type(resumed.controller._search.study.sampler).__name__.lower()
    assert len({json.dumps(trial.params) for trial in trials}) == 12


def test_the_users_sampler_proposes_every_setting_by_its_own_name_and_hears_the_results(
    simulation, recording
):
    path, seen = recording
    trials = simulation(trials=6, epochs=2, sampler=f"{path}:make").run()
    for trial in trials:
        proposed = {name: value for number, name, value in seen["asked"] if number == trial.number}
        assert proposed.pop("method") == trial.params["method"]
        numbers = {name: value for name, value in trial.params.items() if name not in ("method", "momentum")}
        assert proposed == pytest.approx(numbers, 1e-2)
    assert np.array(seen["told"]) == pytest.approx(
        np.array([[trial.rows[-1].val_accuracy, trial.last_epsilon] for trial in trials])
    )


def test_in_a_fit_it_proposes_all_but_the_default(recording):
    path, seen = recording
    space = Space.from_written({"method": "dpsgd", "drift": {"low": 0.03, "high": 3, "log": True}})
    default = budgeted.default_config(space, 1000, is_table=True)
    assert budgeted.propose(space, default, [], [], f"{path}:make") == default
    second = budgeted.propose(space, default, [default], [], f"{path}:make")
    assert [(name, pytest.approx(value, 1e-2)) for _, name, value in seen["asked"]] == [
        ("drift", second["drift"])
    ]


def test_a_wrong_sampler_is_named(simulation, recording):
    with pytest.raises(UserError, match="Return an Optuna sampler"):
        simulation(sampler=f"{recording[0]}:wrong")
    with pytest.raises(UserError, match="tpe"):
        simulation(sampler="tpee")
    with pytest.raises(UserError, match="both choose the configs"):
        simulation(sampler="tpe", search="grid")


def test_the_journal_holds_every_trial(finished, call, tmp_path):
    for _ in range(2):  # it replaces its own file
        call("results", finished.folder, "--optuna", tmp_path / "study.log")
    storage = JournalStorage(JournalFileBackend(str(tmp_path / "study.log")))
    (name,) = optuna.get_all_study_names(storage)
    study, last = (
        optuna.load_study(study_name=name, storage=storage),
        finished.results.groupby("trial").last(),
    )
    assert [trial.params["lr"] for trial in study.trials] == last["lr"].tolist()
    for trial in study.get_trials(states=[optuna.trial.TrialState.COMPLETE]):
        assert trial.values == last.loc[trial.number, ["val_accuracy", "epsilon"]].tolist()
