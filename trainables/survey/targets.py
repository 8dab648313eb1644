"""What a fit is to predict, where that is not one class: how many units have it, and a number's scale."""

import json
from typing import Any, NamedTuple

from trainables.config.task import Task
from trainables.errors import UserError
from trainables.survey.census import CLASS_SIZES, lacking_units
from trainables.survey.column_types import convention_of_target
from trainables.survey.questions import Answers, Reading, counted
from trainables.survey.scales import sketch


class Targets(NamedTuple):
    n: int  # about how many units have one
    labels: list[str]
    scale: list[float] | None
    how: dict[str, Any]  # for `Findings.target`


def find_targets(
    purse: Answers, task: Task, n: int, n_noise: float, choice: Reading, notes: list[str]
) -> Targets:
    outline, spec = purse.outline, task.dataset
    how = (
        json.loads(choice["form"])["target"] if "form" in choice else dict(outline.details.get("target", {}))
    )
    if outline.kind == "table" and task.kind == "regression":
        how = {"convention": convention_of_target(purse, spec, n)}
    histogram = {"as": "label", "among": ["known"], **(how if outline.kind == "table" else {})}
    ((known,),), noise = counted(purse, "how many have a target", [histogram], CLASS_SIZES, n)
    lacking = lacking_units({"known": known}, n, n_noise, noise)
    wanted = {"regression": "a number", "multilabel": "a 1 or a 0 for each label"}.get(
        task.kind, "a finite one"
    )
    if lacking > n / 2:
        raise UserError(f"Most rows lack a target that can be used. For {task.kind}, each needs {wanted}.")
    if lacking:
        notes.append(f"About {lacking / n:.0%} of the rows are left out: their target is not {wanted}.")
    labels: list[str] = []
    if task.kind == "multilabel":
        labels = list(outline.details.get("labels") or spec.classes or map(str, range(how["shape"][0])))
        if "shape" in how and how["shape"] != [len(labels)]:
            raise UserError(f"dataset.classes names {len(labels)} labels, but a row has {how['shape'][0]}.")
    scale = spec.target_scale
    if task.kind == "regression" and scale is None:
        (found,) = sketch(purse, [{"as": "target", "convention": how.get("convention")}], n, "the target")
        if not found.bins:
            raise UserError(
                "The noise hides the target's scale. Declare it, as in --set 'dataset.target.range=[0, 100]'."
            )
        scale = found.moments()
    return Targets(n - lacking, labels, list(scale) if scale else None, how)
