"""A fit that is killed never pays twice for a release, nor takes one unpaid."""

import json
import shutil

import pytest

import tuner
from tests.tuner.runners.fit.conftest import events, patients
from trainables import UserError
from trainables.accounting.gaussian_filter import limits
from trainables.purse.run import PaidRun
from tuner.storage import ledger

SMALL = {"trials": 2, "epochs": 1, "dataset.ignore": ["income", "seen"], "space": {"method": "dpsgd"}}


class Killed(BaseException):
    pass


def kill_at(patch, is_the_moment):
    """Leave half of the first such event in the ledger, and write nothing after it."""
    append, dead = ledger.Writer.append, []

    def dying(self, event):
        if not dead and is_the_moment(event):
            self._file.write(json.dumps(event).encode()[:-1])
            dead.append(event)
        if dead:
            raise Killed
        return append(self, event)

    patch.setattr(ledger.Writer, "append", dying)
    return dead


def check_books(folder):
    charges, answers = events(folder, "charge"), events(folder, "answer")
    assert sum(each["mu"] ** 2 for each in charges) == pytest.approx(limits(4, 1e-5).mu ** 2, rel=1e-6)
    assert len({(each["what"], each["mu"], str(each.get("question"))) for each in charges}) == len(charges)
    assert len({each["release"] for each in answers}) == len(answers)
    order = [(each["event"], each.get("release")) for each in events(folder)]
    assert all(
        order.index(("charge", n)) < order.index(("answer", n)) for kind, n in order if kind == "answer"
    )
    assert len(json.loads((folder / "model/privacy.json").read_text())["releases"]) == len(charges)


@pytest.mark.long
def test_killed_at_every_event_in_turn(fit, tmp_path):
    folder, deaths = tmp_path / "out", 0
    while True:
        fresh = iter(range(100))  # it lives to write one event, and dies on the next
        with pytest.MonkeyPatch.context() as patch:
            dead = kill_at(
                patch, lambda e, fresh=fresh: e["event"] not in ("format", "start") and next(fresh)
            )
            try:
                fit(**SMALL)
                break
            except Killed:
                deaths += 1
        if dead[0]["event"] == "answer":  # what was half written is what the fit goes on with
            with pytest.MonkeyPatch.context() as patch:
                kill_at(patch, lambda event: event["event"] == "start")
                with pytest.raises(Killed):
                    fit(**SMALL)
            assert events(folder, "answer")[-1]["answer"] == dead[0]["answer"]
    assert deaths > 12
    check_books(folder)
    assert [event["trial"] for event in events(folder, "epoch")] == [0, 1, 2]


def test_a_run_goes_on_from_its_checkpoint(fit, monkeypatch):
    monkeypatch.setattr("trainables.workers.fit_job._SECONDS_BETWEEN_CHECKPOINTS", 0)
    epoch, held_out = PaidRun.epoch, []

    def counted(run):
        held_out.append(run._scored.positions.tolist())
        if len(held_out) == 3:
            raise KeyboardInterrupt
        epoch(run)

    monkeypatch.setattr(PaidRun, "epoch", counted)
    with pytest.raises(KeyboardInterrupt):
        fit(epochs=4, model="mlp")
    folder = fit(epochs=4, model="mlp").folder
    assert held_out == [held_out[0]] * 5
    check_books(folder)
    assert not list(folder.rglob("trial-*"))


def test_a_finished_folder_takes_no_second_fit(fit, table, tmp_path):
    folder = fit().folder
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    fit()
    with pytest.raises(UserError, match=r"takes no second one.*epsilon"):
        fit(epsilon=5)
    with pytest.raises(UserError, match="holds a fit"):
        tuner.run({"dataset": "digits"}, folder)
    patients(1500, 1).to_csv(table, index=False)
    with pytest.raises(UserError, match=r"takes no second one.*the data"):
        fit()
    assert before == {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_mended_table_is_surveyed_again_from_what_is_left(fit, table, tmp_path):
    patients(1500, 0).assign(seen="01/02/2020").to_csv(table, index=False)
    with pytest.raises(UserError, match="date_order"):
        fit()
    lost = events(tmp_path / "out", "charge")
    patients(1500, 0).to_csv(table, index=False)
    for keys in ({"epsilon": 8}, {"delta": 1e-6}, {"person": "patient_id"}):
        with pytest.raises(UserError, match=f"have changed since: .*{next(iter(keys))}"):
            fit(**keys)
    charges = events(fit().folder, "charge")
    assert charges[: len(lost)] == lost
    assert charges[len(lost)]["what"] == "the size of the data"
    check_books(tmp_path / "out")


def test_once_runs_have_begun_nothing_may_change_and_a_copy_may_not_go_on(fit, tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        kill_at(patch, lambda event: event["event"] == "end")
        with pytest.raises(Killed):
            fit(**SMALL)
    with pytest.raises(UserError, match="have changed since: trials"):
        fit(**SMALL | {"trials": 3})
    shutil.copytree(tmp_path / "out", tmp_path / "copy", ignore=shutil.ignore_patterns("owner-only"))
    with pytest.raises(UserError, match="may be a copy"):
        fit(out="copy", **SMALL)
