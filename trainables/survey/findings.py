"""What a survey found. It follows from releases alone, so it may be published."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Encoding:
    preprocessing: dict[str, Any]  # as model.json holds it
    columns: list[dict[str, str]]  # the name, type and detail of each, for people
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Findings:
    n: int  # about how many units have one of the classes
    classes: list[str]
    class_shares: list[float]
    preprocessing: dict[str, Any]
    columns: list[dict[str, str]]
    notes: list[str]
    # Which of a source's files or rows are the data, if a noisy count chose them. Each reading has it too.
    choice: dict[str, Any] = field(default_factory=dict)
    scale: list[float] | None = None  # the mean and std of a regression's target
    target: dict[str, Any] = field(default_factory=dict)  # how it is read from a table, or its shape and type
    rare_share: float = 0.0  # of the labelled units, about how many have a label too rare to be a class
