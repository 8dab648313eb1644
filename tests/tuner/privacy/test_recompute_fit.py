"""The reviewer's script on the statements of real fits, as written and as tampered with."""

import ast
import json
import math
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from tests.fits import statement_of

SCRIPT = Path(__file__).parents[3] / "examples/recompute_epsilon.py"
script = runpy.run_path(str(SCRIPT))
check = script["check"]


def first(stated, kind):
    return next(each for each in stated["releases"] if kind in (each["stage"], each["mechanism"]["kind"]))


def test_the_script_imports_nothing_of_ours():
    nodes = list(ast.walk(ast.parse(SCRIPT.read_text())))
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    packages = {name.split(".")[0] for name in names} - sys.stdlib_module_names
    assert packages == {"dp_accounting", "numpy", "scipy"}


@pytest.mark.parametrize(("name", "epsilon"), [("tuned", 4), ("untuned", 3)])
def test_a_true_statement_passes(fits, capsys, name, epsilon):
    assert check(statement_of(getattr(fits, name))) is None
    assert f"recomputed ε = {epsilon}," in capsys.readouterr().out


def test_each_price_is_found_again_from_its_parameters(fits):
    for release in statement_of(fits.tuned)["releases"]:
        mu, delta, _ = script["price"](release)
        assert mu == pytest.approx(
            release["mu"], rel=0.01 if release["stage"] in ("trial", "model") else 1e-9
        )
        assert delta <= release["delta"]


def test_a_run_of_full_batches_has_the_price_of_one_gaussian():
    run = {"sampling_probability": 1, "steps_per_epoch": 1, "projection_dimensions": []}
    found = script["run_mu"](run | {"noise_multipliers": [5.0] * 9}, 0.6, 1e-9)
    assert found == pytest.approx(math.sqrt(9) / 5, rel=2e-3)


def scale(record, key, factor):
    value = record[key]
    record[key] = [each * factor for each in value] if isinstance(value, list) else value * factor


def how(stated, kind):
    return first(stated, kind)["mechanism"]


def claim(stated, **guarantee):
    stated.update(guarantee)
    stated["with_tuning"].update(guarantee)


TAMPERINGS = {
    "less noise on a count": (lambda s: scale(how(s, "gaussian"), "noise", 0.999), "price of"),
    "a cheaper count": (lambda s: scale(first(s, "gaussian"), "mu", 0.999), "price of"),
    "a low sensitivity": (lambda s: scale(how(s, "gaussian"), "sensitivity", 0.5), "square root"),
    "a low threshold": (lambda s: scale(how(s, "threshold"), "threshold", 0.9), "price of"),
    "a free threshold": (lambda s: scale(first(s, "threshold"), "delta", 0), "price of"),
    "less noise in a trial": (lambda s: scale(how(s, "trial"), "noise_multipliers", 0.98), "price of"),
    "less noise in the model": (lambda s: scale(how(s, "model"), "noise_multipliers", 0.98), "price of"),
    "a cheaper model": (lambda s: scale(first(s, "model"), "mu", 0.98), "price of"),
    "more epochs": (lambda s: (sigmas := how(s, "model")["noise_multipliers"]).append(sigmas[0]), "price of"),
    "fewer steps": (lambda s: how(s, "model").update(steps_per_epoch=1), "steps_per_epoch"),
    "no noise": (lambda s: how(s, "model").update(method="sgd"), "not a private one"),
    "a model priced as a count": (
        lambda s: first(s, "model").update(mechanism=how(s, "gaussian")),
        "does not fit its stage",
    ),
    "a price that is no number": (lambda s: first(s, "gaussian").update(mu=math.nan), "out of range"),
    "a refund": (lambda s: first(s, "gaussian").update(delta=-1e-6), "out of range"),
    "no model": (lambda s: s["releases"].remove(first(s, "model")), "pays for the model"),
    "one more release": (lambda s: s["releases"].append(first(s, "score")), "more than the limits"),
    "higher limits": (lambda s: scale(s["limits"], "mu", 1.001), "ε is too low"),
    "a lower ε": (lambda s: claim(s, epsilon=3.999), "ε is too low"),
    "a lower δ": (lambda s: claim(s, delta=9e-6), "ε is too low"),
    "a lower total": (lambda s: s["with_tuning"].update(epsilon=1), "with_tuning"),
}


@pytest.mark.parametrize("name", TAMPERINGS)
def test_a_tampered_statement_fails(fits, name):
    stated, (tamper, fault) = statement_of(fits.tuned), TAMPERINGS[name]
    tamper(stated)
    assert fault in check(stated)


def test_projection_and_a_held_out_score_are_priced(fits):
    for tamper, fault in [
        (lambda run: scale(run["held_out"], "noise", 0.99), "price of"),
        (lambda run: run.update(projection_dimensions=[]), "does not fit the method"),
        (lambda run: run.update(projection_dimensions=[2]), "price of"),
    ]:
        stated = statement_of(fits.untuned)
        tamper(how(stated, "model"))
        assert fault in check(stated)


@pytest.mark.long
def test_the_exit_status_tells_true_from_false_and_from_unreadable(fits, tmp_path):
    stated = statement_of(fits.tuned)
    for status, changes in enumerate([{}, {"limits": {"mu": 9, "delta": 2e-6}}, {"releases": [1]}]):
        (tmp_path / "privacy.json").write_text(json.dumps(stated | changes))
        done = subprocess.run([sys.executable, SCRIPT, tmp_path / "privacy.json"], capture_output=True)
        assert (done.returncode, b"Traceback" in done.stderr) == (status, False)
