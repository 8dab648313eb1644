"""The survey from start to end. Given the same answers it asks the same questions, so a fit can resume."""

from trainables.basics.spelling import fold
from trainables.config.task import Task
from trainables.errors import UserError
from trainables.problems.counts import ask_if_counts
from trainables.survey.arrays import encode_numbers, encode_pixels
from trainables.survey.census import count_classes, count_units
from trainables.survey.findings import Encoding, Findings
from trainables.survey.forms import encode_given, find_form
from trainables.survey.images import encode_images, find_layout
from trainables.survey.narrowed import Narrowed
from trainables.survey.questions import Answers, Reading
from trainables.survey.table import encode_table
from trainables.survey.targets import Targets, find_targets


def survey(purse: Answers, task: Task) -> Findings:
    outline, notes = purse.outline, list[str]()
    choice: Reading = {}
    if outline.kind == "images":
        choice = find_layout(purse, notes)
    n, noise = count_units(Narrowed(purse, choice), notes)
    if outline.details.get("on_demand"):
        choice = find_form(purse, n, noise)
    purse = Narrowed(purse, choice)
    sizes: dict[str, int] = {}
    rare = 0
    if task.kind == "classification":
        sizes, labelled, rare = count_classes(purse, n, noise, notes)
        targets = Targets(labelled, list(sizes), None, {})
        if task.task is None and not outline.classes:
            ask_if_counts(targets.labels, may_be_codes=outline.kind != "table", has_rare=labelled < n)
    else:
        targets = find_targets(purse, task, n, noise, choice, notes)
    # Before any question names a column, since the names would be a row's values.
    if outline.details.get("header_guessed") and fold(str(outline.label)) in map(fold, sizes):
        raise UserError(
            f"{outline.label!r} is also one of the labels, so the header may be a row. If the file has no "
            "header, name its columns in dataset.column_names. If it has one, set dataset.header_line."
        )
    encoding = _encoding(purse, task, n, choice)
    positive = [max(count, 1) for count in sizes.values()]
    return Findings(
        n=targets.n,
        classes=targets.labels,
        scale=targets.scale,
        target=targets.how,
        class_shares=[count / sum(positive) for count in positive],
        preprocessing=encoding.preprocessing,
        columns=encoding.columns,
        notes=[*notes, *encoding.notes],
        choice=choice,
        rare_share=rare / max(rare + sum(positive), 1),
    )


def _encoding(purse: Answers, task: Task, n: int, choice: Reading) -> Encoding:
    outline = purse.outline
    if public := outline.details.get("encoding"):
        return Encoding(**public)
    if outline.kind == "table":
        return encode_table(purse, task.dataset, n)
    if outline.kind == "images":
        return encode_images(purse, task, n)
    if outline.kind == "given":
        return encode_given(choice["form"])
    encode = encode_pixels if outline.kind == "pixels" else encode_numbers
    return encode(purse, outline.details["shape"], n)
