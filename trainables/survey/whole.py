"""The survey from start to end. Given the same answers it asks the same questions, so a fit can resume."""

from trainables.config.task import Task
from trainables.errors import UserError
from trainables.spelling import fold
from trainables.survey.census import count_classes, count_units
from trainables.survey.findings import Encoding, Findings
from trainables.survey.questions import Answers
from trainables.survey.table import encode_table


def survey(purse: Answers, task: Task) -> Findings:
    outline, notes = purse.outline, list[str]()
    sizes, labelled = count_classes(purse, *(size := count_units(purse, notes)), notes)
    # Before any question names a column, since the names would be a row's values.
    if outline.details.get("header_guessed") and fold(str(outline.label)) in map(fold, sizes):
        raise UserError(
            f"{outline.label!r} is also one of the labels, so the header may be a row. If the file has no "
            "header, name its columns in dataset.column_names. If it has one, set dataset.header_line."
        )
    if outline.kind == "table":
        encoding = encode_table(purse, task.dataset, size[0])
    else:
        encoding = Encoding(**outline.details["encoding"])
    positive = [max(count, 1) for count in sizes.values()]
    return Findings(
        n=labelled,
        classes=list(sizes),
        class_shares=[count / sum(positive) for count in positive],
        preprocessing=encoding.preprocessing,
        columns=encoding.columns,
        notes=[*notes, *encoding.notes],
    )
