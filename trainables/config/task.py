"""What is learnt, from which rows, and how it is scored. Imports neither torch nor pandas."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from trainables.config.dataset import DatasetSpec, Number, Text, validation_share
from trainables.config.model import TEXT_ENCODER, FeatureSpec, ModelSpec
from trainables.config.references import (
    Factory,
    Move,
    absolute,
    moved_factory,
    moved_pretrained,
)
from trainables.config.schema import NUMERIC, Record, spelled
from trainables.problems.kinds import KINDS
from trainables.problems.metrics import METRICS, USERS, metrics_of

_METRIC_ALIASES = {alias: name for name, metric in METRICS.items() for alias in metric.aliases}


def _keys_of(section: Any) -> dict[str, Any]:
    return dict(section) if isinstance(section, dict | Record) else {}


class Task(Record):
    dataset: DatasetSpec
    model: ModelSpec | None = None
    features: FeatureSpec | None = None
    validation: Annotated[int | float | Literal["test"] | None, BeforeValidator(validation_share)] = None
    metric: Annotated[str, spelled(METRICS, _METRIC_ALIASES)] = "accuracy"
    task: Annotated[str, spelled(KINDS, {"multi-label": "multilabel"})] | None = None
    loss: Factory | None = None
    scorer: Factory | None = None  # the user's metric. `metric: file.py:function` sets it
    class_weights: Literal["balanced", "equal"] | dict[Text, Annotated[Number, Field(ge=0)]] | None = None
    threshold: Annotated[float, Field(gt=0, lt=1), NUMERIC] | None = None

    @model_validator(mode="before")
    @classmethod
    def _implied(cls, values: Any) -> Any:
        """Fill in what follows from the other keys."""
        if not isinstance(values, dict):
            return values
        values, dataset = dict(values), _keys_of(values.get("dataset"))
        if isinstance(label := dataset.get("label"), list | tuple) and len(label) > 1:
            values["task"] = values.get("task") or "multilabel"
        if isinstance(metric := values.get("metric"), str) and ":" in metric:
            values |= {"metric": USERS, "scorer": metric}
        if kind := KINDS.get(re.sub(r"[\s_-]", "", str(values.get("task")).lower())):
            values["metric"] = values.get("metric") or kind.default_metric
        model = values.get("model")
        is_tuned = _keys_of(model).get("hf") or (isinstance(model, str) and model.startswith("hf/"))
        if dataset.get("text") and not values.get("features") and not is_tuned:
            values["features"] = TEXT_ENCODER
        return values

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kind, spec = self.kind, self.dataset
        if self.metric not in (usable := metrics_of(kind, has_scorer=self.scorer is not None)):
            advice = (
                " To predict a number, set `task: regression`."
                if self.metric in metrics_of("regression")
                else ""
            )
            raise ValueError(
                f"the metric {self.metric} is not one of {kind}. Use {', '.join(usable)}, or "
                f"file.py:function.{advice}"
            )
        allowed = {
            "class_weights": (self.class_weights, ["classification"]),
            "threshold": (self.threshold, ["classification", "multilabel"]),
            "dataset.classes": (spec.classes, ["classification"] + ["multilabel"] * (spec.label is None)),
            "dataset.target": (spec.target, ["regression"]),
            "a list in dataset.label": (spec.labels[1:], ["multilabel"]),
            "a built-in dataset": (spec.name, ["classification"]),
        }
        for key, (value, kinds) in allowed.items():
            if value and kind not in kinds:
                raise ValueError(f"{key} does not apply to {kind}. Remove it, or set `task: {kinds[0]}`.")
        if kind == "custom" and not (self.loss and spec.factory and self.model and self.model.factory):
            raise ValueError(
                "a custom task needs a `loss`, and a factory for both the dataset and the model."
            )
        if self.features and self.model and self.model.hf:
            raise ValueError("model.hf takes the rows themselves, so it has no use for features. Keep one.")
        if spec.text and self.features and self.features.name != "hf":
            raise ValueError(
                f"{self.features.title} features are for images. For text, write {TEXT_ENCODER}."
            )
        return self

    @property
    def kind(self) -> str:
        return self.task or "classification"

    @property
    def metrics(self) -> list[str]:
        """Those that every epoch is scored by."""
        return metrics_of(self.kind, has_scorer=self.scorer is not None)

    @property
    def pretrained(self) -> str | None:
        """The name or folder of the Hugging Face model that it uses, if any."""
        if self.features and self.features.name == "hf":
            return self.features.backbone
        return self.model.hf if self.model else None

    @property
    def wants_pixels(self) -> bool:
        """Whether images are to be left unstandardised, from 0 to 1."""
        return bool(self.features or self.pretrained)

    @model_validator(mode="after")
    def _one_validation(self) -> Self:
        if self.dataset.validation_path and self.validation is not None:
            raise ValueError("validation and dataset.validation_path both choose validation rows. Keep one.")
        if self.validation == "test" and self.dataset.test_size == 0:
            raise ValueError("validation: test needs test rows, but dataset.test_size is 0. Remove one.")
        return self

    def resolved(self, base: Path) -> Self:
        """The same record with every path absolute, so that it means the same in any working directory."""
        record = self.relocated(lambda path: absolute(path, base))
        name = record.pretrained
        return (
            record._with_pretrained(str(absolute(Path(name), base)))
            if name and (base / name).is_dir()
            else record
        )

    def _with_pretrained(self, name: str) -> Self:
        if self.model and self.model.hf:
            return self.model_copy(update={"model": self.model.model_copy(update={"hf": name})})
        assert self.features is not None
        return self.model_copy(update={"features": self.features.model_copy(update={"backbone": name})})

    def relocated(self, move: Move) -> Self:
        paths: dict[str, Any] = {
            key: move(path)
            for key in ("path", "validation_path", "test_path")
            if (path := getattr(self.dataset, key))
        }
        paths["factory"] = moved_factory(self.dataset.factory, move)
        model = self.model and self.model.model_copy(
            update={"factory": moved_factory(self.model.factory, move)}
        )
        code = {key: moved_factory(getattr(self, key), move) for key in ("loss", "scorer")}
        moved = self.model_copy(
            update={"dataset": self.dataset.model_copy(update=paths), "model": model, **code}
        )
        return moved._with_pretrained(moved_pretrained(name, move)) if (name := self.pretrained) else moved

    def only_task(self) -> "Task":
        """Only the fields of `Task`, from a record that extends it."""
        return Task(**{key: getattr(self, key) for key in Task.model_fields})
