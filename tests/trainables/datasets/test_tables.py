"""What a table's columns become, and that training rows have no say in it."""

import numpy as np
import pandas as pd
import pytest
import torch

from trainables.config.task import Task
from trainables.datasets import load
from trainables.datasets.tables import layout
from trainables.errors import UserError


def types(data):
    return {column["name"]: column["type"] for column in data.summary["columns"]}


def warned(data, text):
    return any(text in warning for warning in data.warnings)


def edited(table, row, column, value):
    table = table.assign(visit=table.visit.dt.strftime("%Y-%m-%d")).astype(object)
    table.loc[int(row), column] = value
    return table


def test_inputs_match_a_pandas_pipeline_fitted_on_the_validation_rows(read, patients, whole):
    data = read(patients)
    table = patients.assign(visit=(patients.visit - pd.Timestamp(0)).dt.days)
    validation, train = (table.iloc[rows.positions] for rows in (data.val, data.train))
    expected = []
    for name in ("age", "income", "bmi", "visit"):
        seen = validation[name].dropna().sort_values()
        seen = seen.clip(seen.iloc[1], seen.iloc[-2])
        expected.append(((train[name] - seen.mean()) / seen.std(ddof=0)).fillna(0))
        if name == "bmi":
            expected.append(train[name].isna())
    expected += [train["home city"] == city for city in ("Oslo", "São Paulo", "Zürich", "other")]
    inputs, targets = whole(data.train)
    np.testing.assert_allclose(inputs, np.column_stack(expected), atol=1e-5)
    assert [data.classes[target] for target in targets] == train.outcome.tolist()
    assert data.summary["rows"] == {"train": 135, "validation": 45, "test": 20}
    assert data.summary["classes"] == validation.outcome.value_counts().to_dict()
    assert list(types(data).values()) == ["number", "number", "number", "category", "date", "label"]


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("age", "1e300"),
        ("age", ""),
        ("age", "1,234"),
        ("income", "$5"),
        ("home city", "Atlantis"),
        ("home city", "OSLO"),
        ("home city", ""),
        ("home city", 'a "quoted",\nline'),
        ("visit", "25/12/1850"),
        ("outcome", "WELL"),
    ],
)
def test_one_training_row_changes_no_other_row_and_nothing_that_is_saved(
    read, patients, whole, column, value
):
    before = read(patients)
    after = read(edited(patients, before.train.positions[0], column, value))
    assert (after.preprocessing, after.classes) == (before.preprocessing, before.classes)
    for old, new in zip(whole(before.train), whole(after.train), strict=True):
        assert torch.equal(old[1:], new[1:])
    assert torch.equal(whole(before.val)[0], whole(after.val)[0])
    assert whole(after.train)[0].abs().max() <= 5


def test_all_the_training_rows_together_change_nothing_that_is_saved(read, patients):
    before = read(patients)
    other = patients.copy()
    other.loc[before.train.positions.numpy(), ["age", "bmi", "home city"]] = [-5, np.nan, "Atlantis"]
    after = read(other)
    assert after.preprocessing == before.preprocessing
    assert after.fingerprint != before.fingerprint


def test_a_byte_in_one_training_row_does_not_change_how_others_are_decoded(read, patients, whole):
    before = read(patients)
    lines = patients.to_csv(index=False).splitlines(keepends=True)
    row = next(i for i, at in enumerate(before.train.positions) if "Zürich" in lines[at + 1])
    mixed = [
        line.encode("cp1252" if i == before.train.positions[row] + 1 else "utf-8")
        for i, line in enumerate(lines)
    ]
    after = read(b"".join(mixed))
    assert after.fingerprint == before.fingerprint
    assert warned(after, "read as Windows-1252: 'Zürich'")


def test_training_rows_do_not_settle_how_dates_are_written(read, patients):
    row = read(patients).train.positions[0]
    table = patients.assign(visit="01/02/2024")
    table.loc[int(row), "visit"] = "25/12/2024"
    with pytest.raises(UserError, match=r"could be 2024-02-01 or 2024-01-02. Set dataset.date_order"):
        read(table)


def test_a_label_that_one_training_row_has_is_refused_unless_declared(read, patients):
    row = read(patients).train.positions[3]
    table = edited(patients, row, "outcome", "rare")
    with pytest.raises(UserError, match=f"line {row + 2}: the label 'rare' is not among the classes"):
        read(table)
    assert read(table, classes=["well", "ill", "rare"]).classes == ("well", "ill", "rare")


def test_a_label_that_only_training_rows_have_gets_a_warning(read, patients):
    patients.loc[read(patients).train.positions[:2].numpy(), "outcome"] = "Rare"
    data = read(patients)
    assert data.classes == ("ill", "rare", "well")
    assert warned(data, "ε does not cover the set of labels")


def test_an_outlier_in_the_validation_rows_does_not_flatten_the_column(read, patients, whole):
    row = read(patients).val.positions[0]
    assert 0.8 < whole(read(edited(patients, row, "age", 1e12)).train)[0][:, 0].std() < 1.2


def test_constant_and_rare_columns_stay_finite(read, patients, whole):
    rare = np.zeros(len(patients))
    rare[read(patients).val.positions[0]] = 1
    data = read(pd.DataFrame({"same": 0.1, "rare": rare, "outcome": patients.outcome}))
    inputs = whole(data.val)[0]
    assert inputs[:, 0].tolist() == [0] * 45
    assert inputs[0, 1] == 5


def test_declarations_replace_the_validation_rows(read, patients, whole):
    columns = {
        "AGE": {"range": [20, 60]},
        "bmi": {"mean": 25, "std": 5, "fill": 30},
        "home_city": ["zürich", "Oslo"],
    }
    data = read(patients, columns=columns, ignore=["income", "visit"])
    train = patients.iloc[data.train.positions]
    expected = [(train.age.clip(20, 60) - 40) / 20, (train.bmi.fillna(30) - 25) / 5]
    expected += [train["home city"] == city for city in ("Zürich", "Oslo", "São Paulo")]
    np.testing.assert_allclose(whole(data.train)[0], np.column_stack(expected), atol=1e-6)
    assert types(data)["income"] == "ignored"


@pytest.mark.parametrize("where", ["train", "val", "test"])
@pytest.mark.parametrize(("column", "word"), [("age", "forty"), ("income", "inf"), ("visit", "soon")])
def test_a_stray_word_is_reported_with_its_line(read, patients, monkeypatch, where, column, word):
    monkeypatch.setattr(layout, "ROWS_AT_ONCE", 64)
    row = getattr(read(patients), where).positions[-1]
    text = "Ward 7\n\n" + edited(patients, row, column, word).to_csv(index=False).replace(
        "\n", "\n\n,,,,,\n", 1
    )
    with pytest.raises(
        UserError, match=f"rows.csv, line {row + 6}: '{word}' in the column '{column}' is not a"
    ):
        read(text)


def test_long_tables_are_encoded_in_runs_with_the_same_result(read, patients, monkeypatch):
    patients.loc[[3, 70, 71], "outcome"] = None
    expected = read(patients).fingerprint
    monkeypatch.setattr(layout, "ROWS_AT_ONCE", 7)
    assert read(patients).fingerprint == expected


def test_own_markers_of_missing_values(read, patients):
    expected = read(patients).fingerprint
    for marker, declared in (("Refused", "refused"), ("-999.0", -999)):
        assert read(patients.to_csv(index=False, na_rep=marker), missing=declared).fingerprint == expected


def test_a_scale_with_a_word_in_it_is_categories(read, patients):
    data = read(patients.assign(children=["0", "1", "2", "3+"] * 50))
    assert types(data)["children"] == "category"
    assert warned(data, "mixes numbers with '3+'")


def test_none_is_a_category_and_na_can_be_declared_one(read, patients):
    table = patients.assign(pain=["None", "Mild"] * 100, outcome=["NA", "EU", "EU", "AS"] * 50)
    assert read(table).preprocessing["columns"][-1]["categories"] == ["Mild", "None"]
    assert warned(read(table), "Rows with no label are left out: 50, the first at rows.csv, line 2")
    assert sum(read(table, classes=["NA", "EU", "AS"]).summary["rows"].values()) == 200


def test_letter_case_can_be_declared_to_matter(read, patients):
    table = patients.assign(outcome=["a", "A", "b", "b"] * 50)
    assert len(read(table).classes) == 2
    assert warned(read(table), "are read as one class")
    assert min(read(table, classes=["a", "A", "b"]).summary["classes"].values()) > 0


def test_numeric_labels_are_in_numeric_order(read, patients):
    assert read(patients.assign(outcome=["10", "2.0", "-1", "2"] * 50)).classes == ("-1", "2", "10")


def test_only_the_commonest_categories_get_slots(read):
    codes = np.random.default_rng(0).zipf(1.2, 4000) % 500
    data = read(pd.DataFrame({"code": [f"c{code}" for code in codes], "outcome": codes % 2}))
    assert data.input_shape == (101,)
    assert "c1" in data.preprocessing["columns"][0]["categories"]


def test_identifiers_are_left_out_and_other_columns_are_not(read, patients):
    rows = np.arange(len(patients))
    table = patients.assign(
        PatientID=rows[::-1], token=[f"x{row}" for row in rows], ward_id=rows % 3, n=rows, blank=None
    ).rename(columns={"bmi": "body mass index"})
    data = read(table)
    expected = {"PatientID": "identifier", "token": "identifier", "ward_id": "category", "blank": "empty"}
    assert types(data).items() >= (expected | {"n": "number", "body mass index": "number"}).items()
    assert warned(data, "'PatientID' looks like an identifier")
    assert warned(data, "'n' only rises")
    assert not warned(data, "per person")
    assert types(read(table, columns={"PatientID": "number"}))["PatientID"] == "number"


@pytest.mark.parametrize("settings", [{}, {"ignore": "patient_id"}])
def test_repeated_identifiers_warn_that_epsilon_is_per_row(read, patients, settings):
    data = read(patients.assign(patient_id=np.arange(200) // 4), **settings)
    assert warned(data, "repeat, up to 4 times. ε is per row, not per person")


def test_imbalance_suggests_another_metric(read, patients):
    assert warned(read(patients.assign(outcome=["ill", *["well"] * 9] * 20)), "Consider `metric: auc`")
    assert not warned(read(patients), "metric")


def test_own_validation_and_test_files_may_be_written_differently(read, patients, whole, tmp_path):
    together = read(patients)
    train, val, test = (
        patients.iloc[rows.positions] for rows in (together.train, together.val, together.test)
    )
    val[val.columns[::-1]].to_parquet(tmp_path / "val.parquet")
    test.rename(columns=str.upper).to_csv(tmp_path / "test.csv", sep=";", decimal=",", index=False)
    apart = read(
        train, validation=None, validation_path=tmp_path / "val.parquet", test_path=tmp_path / "test.csv"
    )
    for name in ("train", "val", "test"):
        torch.testing.assert_close(whole(getattr(apart, name)), whole(getattr(together, name)))


def test_parquet_gives_what_csv_does(read, patients, tmp_path):
    patients["smoker"] = patients.age % 2 == 0
    path = tmp_path / "rows.parquet"
    task = Task(dataset={"path": path, "label": "outcome"}, validation=0.25)
    patients.astype({"home city": "category", "age": "int16"}).to_parquet(path)
    assert load(task).fingerprint == read(patients).fingerprint
    patients.assign(scans=[[1, 2]] * 200).to_parquet(path)
    with pytest.raises(UserError, match="'scans' holds list"):
        load(task)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(UserError, match="not a readable Parquet file"):
        load(task)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"label": None}, "set dataset.label"),
        ({"label": "outcom"}, "no column called 'outcom'. Did you mean outcome"),
        ({"label": "well"}, "no column called 'well'. Its columns are 'age'"),
        ({"label": "income"}, "looks like a measurement"),
        ({"ignore": "incom"}, "Did you mean income"),
        ({"columns": {"outcome": "category"}}, "which is the label"),
        ({"ignore": ["age", "income", "bmi", "home city", "visit"]}, "no column to learn from"),
        ({"image_size": 32}, "image_size does not apply to a table"),
        ({"test_path": "nowhere.csv"}, "There is no file or folder nowhere.csv"),
    ],
)
def test_mistaken_settings(read, patients, settings, message):
    with pytest.raises(UserError, match=message):
        read(patients, **settings)


def test_one_class_is_refused(read, patients):
    with pytest.raises(UserError, match="Every row has the label 'well'"):
        read(patients.assign(outcome="well"))
