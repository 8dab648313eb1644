"""Read the guarantees of several fits from their folders, and add them up."""

import json
import math
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from trainables.accounting.gaussian_filter import epsilon_of, limits
from trainables.accounting.releases import Price
from trainables.errors import UserError
from tuner.privacy import fit_statement
from tuner.privacy.total_spent import CONDITIONS, Guarantee, common_unit, total_of
from tuner.storage import manifest
from tuner.storage.folder import MODEL
from tuner.storage.ledger import check_format

_STATEMENT = "privacy.json"
_NOT_A_FIT = {
    "sweep": "holds a sweep, whose exact scores and preprocessing no ε covers",
    "private": "holds a private search, whose ε is not in the Gaussian terms that add up here",
    "model": "holds a model from `train` or a private search, whose ε covers only its training",
}


class _Found(NamedTuple):
    identity: Hashable  # the same for two copies of one model, and for two names of one folder
    guarantee: Guarantee
    finished: bool
    warnings: list[str]


def spent_by(folders: Sequence[Path], delta: float | None = None) -> dict[str, Any]:
    """What `spent --json` prints. Each folder is that of a fit, or of its model."""
    counted: dict[Hashable, tuple[Path, _Found]] = {}
    repeated = []
    for folder in folders:
        found = _read(folder)
        if (key := (found.identity, found.guarantee)) in counted:
            repeated.append({"folder": str(folder), "same_as": str(counted[key][0])})
        else:
            counted[key] = folder, found
    guarantees = [found.guarantee for _, found in counted.values()]
    epsilon, delta = total_of(guarantees, delta)
    unit, warnings = common_unit(guarantees)
    warnings += [f"{folder}: {warning}" for folder, found in counted.values() for warning in found.warnings]
    return {
        "epsilon": epsilon,
        "delta": delta,
        "unit": unit,
        "warnings": warnings,
        "conditions": list(CONDITIONS),
        "fits": [
            {
                "folder": str(folder),
                "epsilon": found.guarantee.epsilon,
                "delta": found.guarantee.delta,
                "unit": found.guarantee.unit,
                "limits": found.guarantee.limits._asdict(),
                "finished": found.finished,
            }
            for folder, found in counted.values()
        ],
        "repeated": repeated,
    }


def _read(folder: Path) -> _Found:
    if not (folder / manifest.FILE).is_file():
        for path in (folder / _STATEMENT, folder / MODEL / _STATEMENT):
            if path.is_file():
                return _from_statement(path)
        raise UserError(f"{folder} holds no fit. Give each folder that `d2p2 fit` wrote, or its {MODEL}/.")
    stored = manifest.Manifest.read(folder)
    sweep = stored.sweep
    if sweep.search != "budgeted":
        raise _refusal(folder, "private" if sweep.search == "private" else "sweep")
    epsilon, unit = sweep.window[1], fit_statement.unit_of(sweep)
    if (folder / MODEL / _STATEMENT).is_file():
        found = _from_statement(folder / MODEL / _STATEMENT)
        stated = found.guarantee
        if (stated.epsilon, stated.delta, stated.person) != (epsilon, sweep.delta, sweep.dataset.person):
            raise UserError(
                f"{folder / MODEL} is not the model of the fit in {folder}: their guarantees differ. Move it "
                "out, and give both folders."
            )
        return found
    guarantee = Guarantee(epsilon, sweep.delta, limits(epsilon, sweep.delta), unit, sweep.dataset.person)
    # Two copies of an unfinished fit could each go on, so both count.
    return _Found(folder.resolve(), guarantee, False, fit_statement.warnings_of(stored))


def _from_statement(path: Path) -> _Found:
    try:
        stated = json.loads(path.read_bytes())
        if "releases" not in stated and "epsilon" in stated:
            raise _refusal(path.parent, "model")
        check_format(stated["format"], path, fit_statement.FORMAT)
        price = Price(float(stated["limits"]["mu"]), float(stated["limits"]["delta"]))
        epsilon, delta = float(stated["epsilon"]), float(stated["delta"])
        is_valid = price.mu > 0 and 0 <= price.delta < delta < 1
        if not (is_valid and math.isclose(epsilon_of(price, delta), epsilon, rel_tol=1e-4)):
            raise ValueError("its limits do not amount to its ε")
        person = None if stated["person"] is None else str(stated["person"])
        guarantee = Guarantee(epsilon, delta, price, str(stated["unit"]), person)
        return _Found(str(stated["id"]), guarantee, True, list(stated["warnings"]))
    except UserError:
        raise
    except (ValueError, KeyError, TypeError, ArithmeticError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise UserError(f"{path} is damaged ({cause}). Restore it from a copy.") from None


def _refusal(folder: Path, kind: str) -> UserError:
    return UserError(
        f"{folder} {_NOT_A_FIT[kind]}. `spent` adds up only fits. If this ran on the same people, the total "
        "of the fits does not cover it."
    )
