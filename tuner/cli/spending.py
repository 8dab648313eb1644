"""The command that adds up several fits."""

from json import dumps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from tuner.cli.shared import Json
from tuner.formatting import counted, epsilon_text, printable


def spent(
    folders: Annotated[list[Path], Argument(metavar="DIR", help="Each fit's folder, or its model/.")],
    delta: Annotated[
        float | None, Option(metavar="D", help="The δ of the total; by default, the sum of the fits' δ.")
    ] = None,
    json: Json = False,
) -> None:
    """Add up the ε of several fits on the same people."""
    from tuner.results.spent import spent_by

    total = spent_by([folder.expanduser() for folder in folders], delta)
    print(dumps(total) if json else printable(_text(total)))


def _text(total: dict[str, Any]) -> str:
    def guarantee(of: dict[str, Any]) -> str:
        return f"ε = {epsilon_text(of['epsilon'])} at δ = {of['delta']:g}, for {of['unit']}."

    lines = [
        f"In all, over {counted(len(total['fits']), 'fit')}: {guarantee(total)}",
        *(f"Warning: {warning}" for warning in total["warnings"]),
        "",
    ]
    for fit in total["fits"]:
        unfinished = "" if fit["finished"] else " It has no model yet, and counts in full."
        lines.append(f"{fit['folder']}: {guarantee(fit)}{unfinished}")
    lines += [
        f"{each['folder']}: the same fit as {each['same_as']}, counted once." for each in total["repeated"]
    ]
    return "\n".join([*lines, "", "Of this total:", *(f"- {each}" for each in total["conditions"])])
