import json
import stat

import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution

import trainables
import tuner
from tests.tuner.runners.fit.conftest import events, patients, published
from trainables import UserError

MODEL = """
from torch import nn

class Fussy(nn.Linear):
    def forward(self, x):
        if (x[:, 0] > 1.7).any():
            raise ValueError(f"too old: {x[:, 0].max()}")
        return super().forward(x)

def build(input_shape, n_classes):
    return Fussy(input_shape[0], n_classes)

def broken(input_shape, n_classes):
    return nn.Sequential(nn.Linear(input_shape[0], n_classes), nn.BatchNorm1d(n_classes))
"""


def test_from_a_table_to_a_model_within_one_epsilon(call, table, seeded_noise, tmp_path, monkeypatch):
    monkeypatch.setattr("tuner.runners.fit.whole._run_on_ray", None)
    found = json.loads(call("fit", table, "--label", "outcome", "--epsilon", 2, "--out", "out", "--json"))
    assert (found["epsilon"], found["delta"], found["metric"], found["trials"]) == (2, 1e-5, "accuracy", 0)
    assert "--person 'patient_id'" in found["warnings"][0]

    new = patients(400, 1)
    outside = np.mean(trainables.load_model("out/model").predict(new) == new["outcome"])
    assert found["baseline"] + 0.2 < outside == pytest.approx(found["score"], abs=0.05)
    assert found["score_low"] < found["score"] < found["score_high"] < found["score_low"] + 0.15

    privacy = json.loads((tmp_path / "out/model/privacy.json").read_text())
    paid = privacy["releases"]
    assert [(each["mu"], each["delta"]) for each in paid] == [
        (each["mu"], each["delta"]) for each in events(tmp_path / "out", "charge")
    ]
    whole = privacy_loss_distribution.from_gaussian_mechanism(sum(each["mu"] ** 2 for each in paid) ** -0.5)
    assert 0.97 * 2 <= whole.get_epsilon_for_delta(1e-5 - sum(each["delta"] for each in paid)) <= 2.0001
    assert (
        "ε = 2 and δ = 1e-05: whether or not any one row" in (tmp_path / "out/model/privacy.txt").read_text()
    )

    columns = json.loads((tmp_path / "out/model/model.json").read_text())["preprocessing"]["columns"]
    age, income, smoker, seen = columns
    assert (age["mean"], age["std"]) == pytest.approx((54, 21), rel=0.25)
    assert 10_000 < income["knots"][len(income["knots"]) // 2] < 50_000
    assert smoker["categories"] == ["Current", "former", "never"]
    assert (seen["type"], seen["convention"]) == ("date", "day-first")
    assert 18_000 < seen["mean"] < 20_000


def test_the_folder_holds_no_time_count_or_fingerprint(fit, capsys):
    folder = fit(trials=2).folder
    private = folder / "owner-only"
    assert stat.S_IMODE(private.stat().st_mode) == 0o700
    assert json.loads((private / "fingerprints.json").read_text())[0].encode() not in published(folder)
    assert len({event["time"] for event in events(folder)}) == 1
    files = [*folder.glob("*.*[lns]"), *folder.glob("model/*")]
    assert len({path.stat().st_mtime for path in files}) == 1
    assert not [event for event in events(folder) if event.get("train_loss") or event.get("seconds")]
    assert "1,500" not in capsys.readouterr().err


@pytest.mark.parametrize("place", [1, 700], ids=["first", "midway"])
def test_nothing_of_one_odd_person_is_in_the_folder(fit, table, capsys, place):
    fit(out="plain", person="patient_id")
    said = capsys.readouterr().err
    odd = ["Zebulon,987654321987,quux,hookah,31/12/1066,vanished"] * 1000
    odd += ['Zebulon,44,"never closed,never,01/01/2020,recovered', "Zebulon,1,2,3,4,5,6,7", "Zebulon\0"]
    lines = table.read_text().splitlines()
    table.write_text("\n".join([*lines[:place], *odd, *lines[place:]]))
    fitted = fit(person="patient_id")

    everything = published(fitted.folder).lower() + capsys.readouterr().err.lower().encode()
    for trace in (b"zebulon", b"987654321", b"9.8765", b"quux", b"hookah", b"vanished", b"never closed"):
        assert trace not in everything
    assert "Warning" not in said
    assert events(fitted.folder, "findings")[0]["notes"] == []
    assert fitted.model.classes == ("Readmitted", "recovered")
    assert abs(events(fitted.folder, "findings")[0]["n"] - 1500) < 120
    assert "patient_id" in json.loads((fitted.folder / "model/privacy.json").read_text())["unit"]
    with pytest.warns(
        UserWarning, match="'income', cells that cannot be read as a number count as missing: 1"
    ):
        assert (
            len(fitted.model.predict([dict(zip(lines[0].split(","), odd[0].split(","), strict=True))])) == 1
        )


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("patient_name", {}),
        ("email", {"dataset.ignore": "email"}),
        ("who", {"dataset.columns": {"who": "identifier"}}),
    ],
)
def test_without_a_person_what_one_known_id_repeats_is_still_not_named(fit, table, name, keys):
    rows = patients(1500, 0).assign(patient_id=np.arange(1500) // 2).astype({"patient_id": str})
    rows.loc[:299, ["patient_id", "smoker"]] = "Zebulon", "hookah"
    rows.loc[:149, "outcome"] = "vanished"
    rows.rename(columns={"patient_id": name}).to_csv(table, index=False)
    fitted = fit(trials=1, epochs=1, **keys)
    assert not [trace for trace in (b"Zebulon", b"hookah", b"vanished") if trace in published(fitted.folder)]
    assert b"former" in published(fitted.folder)
    assert events(fitted.folder, "findings")[0]["n"] == pytest.approx(1350, abs=100)
    assert f"--person {name!r}".encode() in published(fitted.folder)


def test_a_few_email_addresses_are_not_named(fit, table):
    addresses = [f"zebulon{row % 3}@example.org" for row in range(1500)]
    patients(1500, 0).assign(sent_to=addresses).to_csv(table, index=False)
    assert b"zebulon" not in published(fit(trials=1, epochs=1).folder)


def test_what_is_declared_is_free(fit):
    columns = {"age": {"range": [18, 90]}, "smoker": ["never", "former", "Current"]}
    keys = {"columns": columns, "ignore": ["patient_id", "income", "seen"], "decimal": "point"}
    folder = fit(**{f"dataset.{key}": value for key, value in keys.items()}).folder
    asked = [event["what"] for event in events(folder, "charge") if event["stage"] == "survey"]
    assert asked == ["the size of the data", "the labels"]


def test_optuna_learns_from_the_noisy_scores(fit, monkeypatch):
    import optuna

    seen, ask = [], optuna.Study.ask

    def asking(study):
        seen.append([trial.value for trial in study.trials if trial.value is not None])
        return ask(study)

    monkeypatch.setattr(optuna.Study, "ask", asking)
    folder = fit(trials=5, epochs=1).folder
    scores = [event["val_accuracy"] for event in events(folder, "epoch")]
    assert seen[-1] == scores[:4]
    *trials, model = events(folder, "trial")
    assert model["point"] in [trial["point"] for trial in trials]
    assert len({trial["point"]["batch_size"] for trial in trials}) > 1
    same = next(trial for trial in trials if trial["point"] == model["point"])["params"]
    assert same["sigma"] > 2 * model["params"]["sigma"]
    assert same["sigma"] * same["lr"] == pytest.approx(
        model["params"]["sigma"] * model["params"]["lr"], rel=0.01
    )


@pytest.mark.parametrize(
    ("method", "metric"), [("d2p2", "auc"), ("dp2", "balanced_accuracy"), ("d2p", "loss")]
)
def test_every_method_and_metric(fit, method, metric):
    from sklearn import metrics

    fitted = fit(metric=metric, epsilon=8, epochs=4, space={"method": method, "lr": 0.3})
    new = patients(2000, 1)
    chances, truth = fitted.model.predict_proba(new)[:, 1], new["outcome"] == "recovered"
    outside = {
        "auc": metrics.roc_auc_score(truth, chances),
        "balanced_accuracy": metrics.balanced_accuracy_score(truth, chances > 0.5),
        "loss": metrics.log_loss(truth, chances),
    }
    assert fitted.score == pytest.approx(outside[metric], abs=0.04)
    assert events(fitted.folder, "trial")[0]["params"]["lr"] == pytest.approx(0.3, rel=1e-3)


@pytest.mark.long
def test_rows_on_which_the_users_model_fails_add_nothing(fit, tmp_path):
    (tmp_path / "net.py").write_text(MODEL)
    fitted = fit(model=f"{tmp_path}/net.py:build", **{"dataset.columns.age": {"mean": 54, "std": 20}})
    assert b"too old" not in published(fitted.folder)
    assert "too old" in (fitted.folder / "owner-only/errors.txt").read_text()
    assert events(fitted.folder, "charge")[-1]["mechanism"]["held_out"]["share"] > 0


def test_a_model_that_is_refused_can_be_mended_without_paying_again(fit, tmp_path):
    (tmp_path / "net.py").write_text(MODEL)
    with pytest.raises(UserError, match=r"(?s)BatchNorm.*of the budget is paid out"):
        fit(model=f"{tmp_path}/net.py:broken")
    surveyed = events(tmp_path / "out", "charge")
    assert [each for each in events(fit().folder, "charge") if each["stage"] == "survey"] == surveyed


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"seed": 1}, "takes no seed"),
        ({"epsilon": None}, "needs its total budget"),
        ({"epsilon": 500}, "50 at most"),
        ({"delta": 1e-12}, "1e-09 or more"),
        ({"label": "outcom"}, "Did you mean outcome"),
        ({"label": None}, "--label"),
        ({"person": "nobody"}, "no column called 'nobody'"),
        ({"space": {"method": "sgd"}}, "cannot run sgd"),
        ({"space": {"sigma": 1}}, "Remove space.sigma"),
        ({"time_limit": 5}, "cannot end at a time"),
        ({"model": "missing.py:build"}, "missing.py"),
    ],
)
def test_bad_input_is_refused_before_anything_is_spent(fit, tmp_path, keys, message):
    with pytest.raises(UserError, match=message):
        fit(**keys)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("spoil", "keys", "message"),
    [
        (lambda t: t.assign(smoker="two\nlines"), {}, "saved as Parquet"),
        (lambda t: t.assign(outcome=t["patient_id"]), {}, "no label to be common enough"),
        (lambda t: t.assign(seen="01/02/2020"), {}, "Set dataset.date_order"),
        (lambda t: t, {"dataset.classes": ["yes", "no"]}, "Check dataset.classes"),
        (lambda t: t[:3], {"epsilon": 0.1}, "too small for this ε"),
    ],
)
def test_a_fault_that_many_rows_share_stops_the_fit(fit, table, spoil, keys, message):
    spoil(patients(1500, 0)).to_csv(table, index=False)
    with pytest.raises(UserError, match=message):
        fit(**keys)


def test_a_first_row_of_words_is_not_saved_as_the_header(fit, table, tmp_path):
    rows = patients(1500, 0)[["patient_id", "smoker", "outcome"]]
    rows.to_csv(table, index=False, header=False)
    with pytest.raises(UserError, match="the header may be a row"):
        fit(label=rows["outcome"][0])
    assert b"P0-0" not in published(tmp_path / "out")


def test_run_and_load_take_a_fit_too(fit, table, tmp_path):
    sweep = {"dataset": {"path": table, "label": "outcome"}, "search": "budgeted", "epsilon": 4, "epochs": 1}
    score = tuner.run(sweep, tmp_path / "out").score
    assert tuner.load(tmp_path / "out").score == tuner.fit(sweep, tmp_path / "out").score == score


def test_a_plan_says_that_it_is_exact(call, table):
    keys = (f"dataset.path={table}", "dataset.label=outcome", "search=budgeted", "epsilon=1")
    said = call("plan", *(word for key in keys for word in ("--set", key)))
    assert "exact look at the rows" in said
    assert "none: all goes to one default config" in said


def test_the_interval_allows_for_labels_that_are_no_class(fit, tmp_path):
    rows, new = (patients(4000, seed).drop(columns="patient_id") for seed in (0, 1))
    for table in (rows, new):
        table.loc[::12, "outcome"] = [f"rare {number}" for number in table.index[::12]]
    rows.to_csv(tmp_path / "rare.csv", index=False)
    fitted = fit(tmp_path / "rare.csv")
    outside = (new["outcome"] == fitted.model.predict(new)).mean()
    assert fitted.score_low < outside < fitted.score - 0.05
