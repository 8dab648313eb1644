"""Ways in which one row, or a lost file, could have got past the purse."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
import torch

from tests.tuner.runners.fit.conftest import events, patients
from trainables import UserError
from trainables.models.evaluation import held_out_outputs
from trainables.problems.classification import Classification
from trainables.rows import TensorRows

CODE = """
import numpy as np
import torch

def rows(odd):
    x = torch.randn(2000, 2, generator=torch.Generator().manual_seed(0))
    grades = np.where(x[:, 0] > 0, 2, 1)
    if odd:
        x[0], grades[0] = 200, 0
        np.random.rand()
    names, codes = np.unique(grades, return_inverse=True)
    return {"train": (x, codes), "classes": names.tolist()}

class Peak(torch.nn.Linear):
    def __init__(self):
        super().__init__(2, 2)
        self.register_buffer("peak", torch.tensor(50.0))

    def forward(self, x):
        if x.max() > self.peak:
            self.peak.copy_(x.max())
        return super().forward(x)
"""


@pytest.mark.parametrize("branches", [False, True])
def test_a_noisy_score_shows_the_model_each_row_alone(branches):
    class Scaling(torch.nn.Linear):
        def forward(self, x):
            most = x.abs().max()
            return super().forward(x / (max(most, 1) if branches else most.clamp(min=1)))

    model, problem, inputs = Scaling(2, 2), Classification(("a", "b")), torch.rand(30, 2)
    inputs[0] = 200
    scored = (TensorRows(inputs[start:], torch.zeros(30 - start).long()) for start in (0, 1))
    with_row, without = (held_out_outputs(model, rows, problem, alone=True)[0] for rows in scored)
    torch.testing.assert_close(with_row[1:], without)


def test_one_row_of_a_factory_changes_no_class_no_warning_and_no_ending(fit, tmp_path, monkeypatch):
    (tmp_path / "code.py").write_text(CODE + "def build(): return Peak()")
    found = []
    for odd in (False, True):
        dataset = {"factory": f"{tmp_path}/code.py:rows", "args": {"odd": odd}}
        fitted = fit({"dataset": dataset, "model": f"{tmp_path}/code.py:build"}, str(odd), label=None)
        found.append(
            (fitted.model.classes, (fitted.folder / "model/privacy.txt").read_text().count("factory"))
        )
    assert found[0] == found[1]
    assert found[0][0] == ("1", "2")


def test_a_row_that_writes_to_the_model_adds_nothing(fit, tmp_path):
    source = CODE.replace("x[0], grades[0] = 200, 0", "x[:3] = 200") + "def build(): return Peak()"
    (tmp_path / "code.py").write_text(source)
    dataset = {"factory": f"{tmp_path}/code.py:rows", "args": {"odd": True}}
    fitted = fit({"dataset": dataset, "model": f"{tmp_path}/code.py:build"}, label=None)
    assert fitted.model.model.peak == 50
    assert "`peak`" in (fitted.folder / "owner-only/errors.txt").read_text()


def test_a_folder_that_has_lost_its_ledger_takes_no_second_fit(fit):
    (fit().folder / "ledger.jsonl").unlink()
    with pytest.raises(UserError, match="shows nothing spent"):
        fit(epsilon=0.5)


def test_an_answer_that_was_deleted_is_not_drawn_again(fit, tmp_path):
    (tmp_path / "net.py").write_text("def build(): raise ValueError")
    with pytest.raises(UserError):
        fit(model=f"{tmp_path}/net.py:build")
    ledger = tmp_path / "out/ledger.jsonl"
    lines = [line for line in ledger.read_text().splitlines(keepends=True) if '"findings"' not in line]
    lines.remove(next(line for line in lines if '"answer"' in line.partition(",")[0]))
    ledger.write_text("".join(lines))
    answers = events(ledger.parent, "answer")
    with pytest.raises(UserError, match="lost the answer"):
        fit()
    assert events(ledger.parent, "answer") == answers


def test_a_cell_of_parquet_that_is_not_utf_8_is_one_odd_value(fit, tmp_path):
    table = pa.Table.from_pandas(patients(1500, 0).drop(columns="smoker"))
    cells = pa.array([b"caf\xe9", *np.tile([b"tea", b"milk"], 750)[1:]]).view(pa.string())
    pyarrow.parquet.write_table(table.append_column("drink", cells), tmp_path / "rows.parquet")
    assert "milk" in (fit(tmp_path / "rows.parquet").folder / "model/model.json").read_text()


def test_a_first_row_does_not_choose_the_format(fit, tmp_path):
    rows = patients(1500, 0)
    rows.loc[0, "patient_id"] = "PAR1007"
    rows.to_csv(path := Path(tmp_path, "bare.csv"), index=False, header=False)
    assert len(fit(path, **{"dataset.column_names": list(rows)}).model.classes) == 2
