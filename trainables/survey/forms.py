"""Find the shape and type of rows that are read on demand, from a noisy count of each row's own."""

import json
import math
from collections.abc import Sequence
from typing import Any

from trainables.errors import UserError
from trainables.survey.arrays import sides
from trainables.survey.census import CLEAR, MOST_UNREAD
from trainables.survey.findings import Encoding
from trainables.survey.questions import Answers, Effort, Reading, naming_price

FORMS = Effort(usual=0.002, most=0.1, rough=1 / 15, fine=1 / 500)


def form_of(shape: Sequence[int], dtype: str, **more: Any) -> str:
    """A row's form, as the text that is counted. `more` has any `packing`, `max_length` and `target`."""
    return json.dumps(
        {"shape": list(shape), "dtype": dtype, **{key: each for key, each in more.items() if each}}
    )


def find_form(purse: Answers, n: int, n_noise: float) -> Reading:
    """The form that most rows have. Later readings, and the runs, take only those rows."""
    price = naming_price(purse.budget, 1, FORMS, n)
    (counts,) = purse.common("the shape of the rows", [{"as": "form"}], price)
    form = max(counts, key=counts.__getitem__, default=None)
    if form is None or n - counts[form] > MOST_UNREAD * n + CLEAR * math.hypot(n_noise, 1 / price.mu):
        raise UserError(
            "The noisy counts show no one shape and type that nearly all the rows have. Resize the inputs "
            "to one shape, or set dataset.max_length to pad them. If they have one, there are too few "
            "rows: return (inputs, labels) tensors, whose shape costs nothing."
        )
    return {"form": form}


def encode_given(form: str) -> Encoding:
    given = {key: value for key, value in json.loads(form).items() if key != "target"}
    detail = f"{sides(given['shape'])} {given['dtype']}, as given"
    return Encoding({"kind": "given", **given}, [{"name": "input", "type": "tensor", "detail": detail}])
