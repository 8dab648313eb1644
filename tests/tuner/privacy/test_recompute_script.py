"""The reviewer's script takes nothing on trust that it can check."""

import json
import runpy
from pathlib import Path

import pytest

from trainables.accounting.plan import Plan
from trainables.config.run import RunConfig
from tuner.privacy.statement import statement

ROOT = Path(__file__).parents[3]
script = runpy.run_path(str(ROOT / "examples/recompute_epsilon.py"))
check = script["check"]
MODEL, SEARCH = (
    json.loads((ROOT / "tests/compatibility/format-1" / folder / "privacy.json").read_text())
    for folder in ("model", "private/model")
)
TABLE = MODEL["sensitivity"]
UNPROJECTED = {"values": [1.0], "probabilities": [1.0], "tail": 0.0}


def searched(**changes):
    return SEARCH | {"search": SEARCH["search"] | changes}


@pytest.mark.parametrize("stated", [MODEL, SEARCH], ids=["model", "search"])
def test_stored_statements_pass(stated):
    assert check(stated) is None


@pytest.mark.long
def test_the_statements_table_is_never_used():
    false = MODEL | {"sensitivity": UNPROJECTED, "epsilon": MODEL["epsilon_nominal"], "with_tuning": None}
    assert script["epsilon"](false) == pytest.approx(MODEL["epsilon"], rel=2e-3)
    assert "understates" in check(false)


@pytest.mark.long
def test_a_true_statement_with_little_noise_and_few_dimensions_passes():
    config = RunConfig(method="dp2", sigma=0.6, epochs=2, batch_size=100)
    assert check(statement(config, Plan(n=1000, batch_size=100, sigma=0.6, dimensions=(2,)))) is None


@pytest.mark.parametrize(
    ("stated", "fault"),
    [
        (MODEL | {"sensitivity": TABLE | {"values": [0.99 * v for v in TABLE["values"]]}}, "understates"),
        (MODEL | {"sensitivity": TABLE | {"tail": 0.0}}, "understates"),
        (MODEL | {"sensitivity": {"values": [9.0], "probabilities": [0.5], "tail": 0.0}}, "understates"),
        (MODEL | {"projection_dimensions": [], "sensitivity": UNPROJECTED}, "does not fit the method"),
        (MODEL | {"projection_dimensions": None}, "sizes are missing"),
        (MODEL | {"projection_dimensions": [20, 0]}, "whole number"),
        (MODEL | {"method": "sgd"}, "not a private one"),
        (MODEL | {"method": "dp2"}, "schedule does not fit"),
        (MODEL | {"sampling": "shuffled"}, "not Poisson"),
        (MODEL | {"sampling_probability": 0.21}, "sampling_probability"),
        (MODEL | {"sampling_probability": 32 / 270}, "steps_per_epoch"),
        (MODEL | {"steps_per_epoch": 4}, "steps_per_epoch"),
        (MODEL | {"noise_multipliers": [1.331, 1.331]}, "follow its schedule"),
        (MODEL | {"noise_multipliers": []}, "not positive"),
        (MODEL | {"delta": 1.0}, "δ is not"),
        (MODEL | {"with_tuning": MODEL["with_tuning"] | {"epsilon": 30.0}}, "epsilon is not the sum"),
        (MODEL | {"with_tuning": MODEL["with_tuning"] | {"delta": 1e-5}}, "delta is not the sum"),
        (MODEL | {"tuning": {"rows": "unknown"}}, "is not known"),
        (SEARCH | {"with_tuning": {"epsilon": 1.0, "delta": 1e-5}}, "not the sum"),
        (SEARCH | {"unit": "one training or validation row, added or removed"}, "has no noise"),
        (SEARCH | {"method": "dp2", "projection_dimensions": None}, "sizes are missing"),
        (SEARCH | {"method": "dp2", "projection_dimensions": [1]}, "above the search's rho"),
        (searched(validation="noised"), "has no noise"),
        (searched(validation="noised", count_noise=0.1), "above the search's rho"),
        (searched(shape=0), "not geometric"),
        (searched(orders=[1.5, 5]), "whole orders"),
        (searched(rho=0.1), "above the search's rho"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_statement_that_disagrees_with_itself_fails(stated, fault):
    assert fault in check(stated)
