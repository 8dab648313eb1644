from dataclasses import replace

from tuner.privacy.sweep_cost import plan_of
from tuner.results.records import Records


def test_the_ledger_has_each_plan_and_an_old_ledger_would_give_the_same(finished):
    records = Records(finished.folder)
    trained = [trial for trial in records.history.trials.values() if trial.rows]
    assert trained
    for trial in trained:
        assert plan_of(records.manifest, replace(trial, plan=None)) == (trial.plan, True)
