"""A trained model with its preprocessing: saved in a folder, and applied to new rows."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from trainables.basics import hub
from trainables.config.model import ModelSpec
from trainables.config.references import pretrained_title
from trainables.config.task import Task
from trainables.datasets import Data
from trainables.datasets.storage import batches
from trainables.datasets.unlabelled import Preprocessing, prepare
from trainables.errors import UserError
from trainables.features import Extractor
from trainables.models import frozen
from trainables.models.build import build_model, chosen_model, instantiate
from trainables.models.description import FORMAT, Base, Description, read_description
from trainables.models.evaluation import outputs
from trainables.models.pretrained import save_adapter
from trainables.rows import TensorRows

if TYPE_CHECKING:
    import pandas as pd

WEIGHTS = "model.safetensors"
DESCRIPTION = "model.json"
ROWS_AT_ONCE = 1024
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,14}")
_FRACTION = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]*[1-9])?")


class Predictor:
    """A trained model with its preprocessing. Get one from `load_model`.

    Attributes:
        model: The network, which takes prepared inputs. `predict` takes rows as the dataset had them.
        classes: The labels, in the order of the model's outputs.
    """

    def __init__(self, model: nn.Module, description: Description) -> None:
        self.model = model
        self.classes = description.classes
        self._problem, self._preprocessing = description.problem, description.preprocessing
        self._tokenizer = description.encoder or description.architecture.hf
        shape = getattr(description.preprocessing, "shape", ())
        self._extractor = description.features and Extractor(description.features, shape, description.packing)

    def predict(self, rows: Any, **options: Any) -> list[Any]:
        """Each row's class as text, its list of labels, or its number. It takes what `predict_proba` does."""
        return [answer for part in self._outputs(rows, options) for answer in self._problem.answers(part)]

    def predict_proba(self, rows: Any, **options: Any) -> np.ndarray:
        """One row of probabilities for each row, in the order of `classes`.

        Args:
            rows: A table's path, a DataFrame or a list of dicts; image paths or PIL images; or an array.
            **options: For a table, the `dataset` keys that say how it is written, such as `decimal="comma"`.

        Raises:
            UserError: The rows lack a column, have another shape, or make the model's output not finite.
        """
        if not self.classes:
            raise UserError(f"A {self._problem.kind} model gives no probabilities. Use `predict`.")
        return self._probabilities(list(self._outputs(rows, options)))

    def predict_frame(self, rows: Any, **options: Any) -> "pd.DataFrame":
        """The answers as a table, on the index of `rows` if that has one. It takes what `predict_proba` does.

        `prediction` holds each row's label, as a number or a boolean if the labels are those, and
        `probability_LABEL` follows for each class. With several labels, each has a column of 0s and 1s in its
        place.
        """
        import pandas as pd

        if self._problem.kind == "custom":
            columns: dict[str, Any] = {"prediction": self.predict(rows, **options)}
        else:
            parts = list(self._outputs(rows, options))
            answers = [answer for part in parts for answer in self._problem.answers(part)]
            values = [answers] if not self.classes else [*self._typed(answers), *self._probabilities(parts).T]
            columns = dict(zip(self._columns, values, strict=True))
        frame = pd.DataFrame(columns)
        has_index = isinstance(rows, pd.DataFrame | pd.Series) and len(rows) == len(frame)
        return frame.set_axis(rows.index) if has_index else frame

    @property
    def _columns(self) -> list[str]:
        answers = self.classes if self._problem.kind == "multilabel" else ["prediction"]
        return [*answers, *(f"probability_{label}" for label in self.classes)]

    def _typed(self, answers: list[Any]) -> list[list[Any]]:
        if self._problem.kind == "multilabel":
            return [[int(label in labels) for labels in answers] for label in self.classes]
        if sorted(label.lower() for label in self.classes) == ["false", "true"]:
            return [[answer.lower() == "true" for answer in answers]]
        for pattern, kind in ((_WHOLE_NUMBER, int), (_FRACTION, float)):
            if all(map(pattern.fullmatch, self.classes)):
                return [list(map(kind, answers))]
        return [answers]

    def _probabilities(self, parts: list[Tensor]) -> np.ndarray:
        found = self._problem.probabilities(torch.cat([torch.empty(0, self._problem.n_outputs), *parts]))
        return cast(Tensor, found).numpy()

    def _outputs(self, rows: Any, options: Mapping[str, Any]) -> Iterator[Tensor]:
        size = 8 if self._problem.kind == "custom" else ROWS_AT_ONCE  # a custom task's outputs can be huge
        prepared = prepare(self._preprocessing, rows, options, self._tokenizer)
        for number, (inputs, targets) in enumerate(batches(prepared, size)):
            batch = TensorRows(self._extractor(inputs) if self._extractor else inputs, targets)
            found = outputs(self.model, batch, self._problem)
            # A logit of −∞ is only a class that is ruled out.
            broken = (found.isnan() | found.isposinf()).reshape(len(found), -1).any(dim=1)
            if broken.any():
                row = number * size + int(broken.byte().argmax())
                raise UserError(f"The model's output for row {row} is not finite. Check that row for NaN.")
            yield found


def save_model(
    folder: Path, model: nn.Module, task: Task, data: Data, args: Mapping[str, Any] | None = None
) -> None:
    """Write the weights, and what is needed to rebuild the model and to prepare rows for it."""
    state, base = model.state_dict(), None
    left_out = _pretrained_weights(model, task, data, args)
    if left_out:
        base = Base(name=str(frozen.base_name(model)), sha256=frozen.digest(state, left_out))
    elif task.features and task.pretrained:
        with suppress(UserError):  # a cluster's driver has the folder at another path
            base = Base(name=pretrained_title(task.pretrained), sha256=hub.digest(task.pretrained))
    description = Description(
        format=1,
        architecture=chosen_model(task, data, args),
        input_shape=data.input_shape,
        classes=data.classes,
        preprocessing=cast(Preprocessing, data.preprocessing),
        features=task.features,
        task=task.kind,
        scale=data.problem.scale,
        threshold=task.threshold,
        base=base,
    )
    description = description.model_copy(update={"format": FORMAT if description.needs_format_2 else 1})
    # Copies, because safetensors refuses tensors that share memory, as tied weights do.
    weights = {
        name: each.detach().cpu().contiguous().clone() for name, each in state.items() if name not in left_out
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / WEIGHTS).write_bytes(safetensors.torch.save(weights))  # `save_file` would ignore the umask
    (folder / DESCRIPTION).write_text(description.model_dump_json(indent=2) + "\n", "utf-8")
    save_adapter(model, folder)


def _pretrained_weights(model: nn.Module, task: Task, data: Data, args: Mapping[str, Any] | None) -> set[str]:
    """The frozen weights of a pretrained model that a new build has too."""
    if not (frozen.base_name(model) and (names := frozen.frozen_names(model))):
        return set()
    try:
        with torch.random.fork_rng([]):
            torch.default_generator.seed()
            ours, new = model.state_dict(), build_model(task, data, args).state_dict()
    except UserError:
        return set()
    return {name for name in names if name in new and torch.equal(ours[name].cpu(), new[name].cpu())}


def load_model(folder: str | Path, *, factory: str | None = None) -> Predictor:
    """The model that `d2p2 train` saved in `folder`, on the CPU and in evaluation mode.

    Args:
        folder: The model's folder.
        factory: A model from a factory is rebuilt by running that function. If its file has moved, the new
            `file.py:function`.

    Raises:
        UserError: A file is missing, damaged or from a later release, or the weights do not fit the factory.

    Example:
        ```python
        predictor = trainables.load_model("models/best")
        labels = predictor.predict("new_patients.csv")
        ```
    """
    folder = Path(folder).expanduser()
    description = read_description(folder / DESCRIPTION)
    spec, base = description.architecture, description.base
    if factory:
        spec = ModelSpec(factory=factory, args=spec.args, fix_batchnorm=spec.fix_batchnorm)
    elif (source := (spec.factory or "").rpartition(":")[0]).endswith(".py") and not Path(source).is_file():
        raise UserError(
            f"This model is built by {spec.factory}, which is not there. "
            f'Say where it is now: load_model(folder, factory="path/to/{spec.title}"), '
            "or --factory for `d2p2 predict`."
        )
    packing = None if description.features else description.packing
    with torch.random.fork_rng([]):
        model = instantiate(spec, description.input_shape, description.problem, packing)
    try:
        weights = safetensors.torch.load_file(folder / WEIGHTS)
        built = model.state_dict() if base and not description.encoder else {}
        if base:
            left_out = built.keys() - weights.keys()
            found = hub.digest(description.encoder) if description.encoder else frozen.digest(built, left_out)
            if found != base.sha256:
                raise UserError(
                    f"The pretrained weights of {base.name} are not those that this model was trained on. "
                    f"Get that version again. If it is in a folder, put its path in {folder / DESCRIPTION}."
                )
        model.load_state_dict(built | weights)
    except (OSError, safetensors.SafetensorError) as error:
        raise UserError(f"Cannot read {folder / WEIGHTS}: {error}. Copy it again.") from None
    except RuntimeError as error:
        raise UserError(
            f"The weights do not fit {spec.title}. Has it changed since training? {error}"
        ) from None
    return Predictor(model.eval(), description)
