"""Real fits of one small table, for the tests of all that reads a fit's folder."""

import json
import shutil
from types import SimpleNamespace

import pytest

from tests.conftest import fit_in_process, seed_noise
from tests.tuner.runners.fit.conftest import patients

MARKUP = "</script><img src=x onerror=alert(1)>"  # a column, a category and a class
SECRET = "for-the-owner-alone"


def make_fits(root):
    import tuner

    table = patients(1500, 0).rename(columns={"income": MARKUP})
    table.replace({"never": MARKUP, "Readmitted": MARKUP}).to_csv(root / "patients.csv", index=False)

    def fit(name, **keys):
        tuner.fit(root / "patients.csv", root / name, label="outcome", epochs=2, **keys)
        (root / name / "owner-only/errors.txt").write_text(SECRET)

    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        seed_noise(patch)
        fit_in_process(patch)
        fit("tuned", epsilon=4, trials=3, person="patient_id")
        fit("untuned", epsilon=3, trials=1, model="mlp", space={"method": "d2p2"})  # it holds rows out
        patch.setattr("tuner.runners.fit.whole.survey", interrupt)
        with pytest.raises(KeyboardInterrupt):
            fit("stopped", epsilon=2, person="patient_id")
    return SimpleNamespace(root=root, **{name: root / name for name in ("tuned", "untuned", "stopped")})


def statement_of(folder):
    return json.loads((folder / "model/privacy.json").read_text())


def ledger_lines(folder):
    return (folder / "ledger.jsonl").read_bytes().splitlines(keepends=True)


def killed(folder, copy, lines):
    """The fit's folder as it was when its ledger had this many lines."""
    copy.mkdir(parents=True, exist_ok=True)
    shutil.copy(folder / "sweep.json", copy)
    (copy / "ledger.jsonl").write_bytes(b"".join(ledger_lines(folder)[:lines]))
    return copy


def lines_before_the_model(folder):
    return next(number for number, line in enumerate(ledger_lines(folder)) if json.loads(line).get("final"))
