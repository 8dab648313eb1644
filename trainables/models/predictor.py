"""A trained model with its preprocessing: saved as two files, and applied to new rows."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np
import safetensors.torch
import torch
from pydantic import ConfigDict, ValidationError
from torch import nn

from trainables.config.schema import Record
from trainables.config.task import FeatureSpec, ModelSpec, Task
from trainables.datasets import Data
from trainables.datasets.storage import batches
from trainables.datasets.unlabelled import Preprocessing, prepare
from trainables.errors import UserError
from trainables.features import Extractor
from trainables.models.build import chosen_model, instantiate
from trainables.models.evaluation import outputs
from trainables.problems.classification import Classification, Problem
from trainables.rows import TensorRows

FORMAT = 2  # adds hats and the encodings of `fit`. Any other model is still written as format 1.
WEIGHTS = "model.safetensors"
DESCRIPTION = "model.json"
ROWS_AT_ONCE = 1024


class Description(Record):
    """The content of model.json. Only the set of classes can depend on training rows."""

    model_config = ConfigDict(extra="ignore")

    format: int
    architecture: ModelSpec
    input_shape: tuple[int, ...]
    classes: tuple[str, ...]
    preprocessing: Preprocessing
    features: FeatureSpec | None

    @property
    def problem(self) -> Problem:
        return Classification(self.classes)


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
        shape = getattr(description.preprocessing, "shape", ())
        self._extractor = description.features and Extractor(description.features, shape)

    def predict(self, rows: Any, **options: Any) -> list[str]:
        """The likeliest class of each row, as text. The arguments are those of `predict_proba`."""
        return [self.classes[index] for index in self.predict_proba(rows, **options).argmax(axis=1)]

    def predict_proba(self, rows: Any, **options: Any) -> np.ndarray:
        """One row of probabilities for each row, in the order of `classes`.

        Args:
            rows: A table's path, a DataFrame or a list of dicts; image paths or PIL images; or an array.
            **options: For a table, the `dataset` keys that say how it is written, such as `decimal="comma"`.

        Raises:
            UserError: The rows lack a column, have another shape, or make the model's output not finite.
        """
        logits = [torch.empty(0, self._problem.n_outputs)]
        for inputs, targets in batches(prepare(self._preprocessing, rows, options), ROWS_AT_ONCE):
            batch = TensorRows(self._extractor(inputs) if self._extractor else inputs, targets)
            logits.append(outputs(self.model, batch, self._problem)[0])
        probabilities = self._problem.probabilities(torch.cat(logits)).numpy()
        if (broken := np.isnan(probabilities).any(axis=1)).any():
            raise UserError(
                f"The model's output for row {broken.argmax()} is not finite. Check that row for NaN."
            )
        return probabilities


def save_model(
    folder: Path, model: nn.Module, task: Task, data: Data, args: Mapping[str, Any] | None = None
) -> None:
    """Write the weights, and what is needed to rebuild the model and to prepare rows for it."""
    description = Description(
        format=FORMAT if _is_beyond_format_1(data.preprocessing) else 1,
        architecture=chosen_model(task, data, args),
        input_shape=data.input_shape,
        classes=data.classes,
        preprocessing=cast(Preprocessing, data.preprocessing),
        features=task.features,
    )
    # Copies, because safetensors refuses tensors that share memory, as tied weights do.
    weights = {
        name: tensor.detach().cpu().contiguous().clone() for name, tensor in model.state_dict().items()
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / WEIGHTS).write_bytes(safetensors.torch.save(weights))  # `save_file` would ignore the umask
    (folder / DESCRIPTION).write_text(description.model_dump_json(indent=2) + "\n", "utf-8")


def _is_beyond_format_1(preprocessing: Mapping[str, Any]) -> bool:
    has_hats = any(column.get("knots") for column in preprocessing.get("columns", ()))
    return has_hats or bool(preprocessing.get("forgiving"))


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
    description = _read_description(folder / DESCRIPTION)
    spec = description.architecture
    if factory:
        spec = ModelSpec(factory=factory, args=spec.args, fix_batchnorm=spec.fix_batchnorm)
    elif (source := (spec.factory or "").rpartition(":")[0]).endswith(".py") and not Path(source).is_file():
        raise UserError(
            f"This model is built by {spec.factory}, which is not there. "
            f'Say where it is now: load_model(folder, factory="path/to/{spec.title}"), '
            "or --factory for `d2p2 predict`."
        )
    with torch.random.fork_rng([]):
        model = instantiate(spec, description.input_shape, description.problem)
    try:
        model.load_state_dict(safetensors.torch.load_file(folder / WEIGHTS))
    except (OSError, safetensors.SafetensorError) as error:
        raise UserError(f"Cannot read {folder / WEIGHTS}: {error}. Copy it again.") from None
    except RuntimeError as error:
        raise UserError(
            f"The weights do not fit {spec.title}. Has it changed since training? {error}"
        ) from None
    return Predictor(model.eval(), description)


def _read_description(path: Path) -> Description:
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] > FORMAT:
            raise UserError(f"{path} has format {stored['format']}, from a later release. Upgrade d2p2-tune.")
        description = Description.model_validate(stored)
    except OSError:
        raise UserError(
            f"{path.parent} has no {path.name}. Give the folder that `d2p2 train` wrote."
        ) from None
    except ValidationError as error:
        first = error.errors()[0]
        fault = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
        fault = str(error)
    else:
        if description.architecture.name or description.architecture.factory:
            return description
        fault = "it names no architecture"
    raise UserError(f"{path} is damaged ({fault}). Copy it again.")
