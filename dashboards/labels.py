"""What columns are called, and how their values are written."""

import html

_NAMES = {
    "sigma": "σ",
    "gamma": "γ",
    "batch_size": "B",
    "p_fraction": "p/d",
    "epsilon": "ε",
    "val_accuracy": "Validation accuracy",
    "val_balanced_accuracy": "Validation balanced accuracy",
    "val_auc": "Validation AUC",
    "val_loss": "Validation loss",
    "train_loss": "Training loss (not covered by ε)",
}
_MEANINGS = {
    "epsilon": "Privacy loss",
    "sigma": "Noise multiplier",
    "gamma": "Clipping constant",
    "batch_size": "Batch size",
    "p": "Projected dimension",
    "p_fraction": "Projected share",
    "lr": "Learning rate",
}


def label(column: str) -> str:
    return _NAMES.get(column, column)


def long_label(column: str) -> str:
    return f"{_MEANINGS[column]} {label(column)}" if column in _MEANINGS else label(column)


def is_share(column: str) -> bool:
    return column.endswith("accuracy")


def number_format(column: str) -> str:
    """In the part of the format language that Python and Plotly share."""
    return ".4g" if column == "epsilon" else ".1%" if is_share(column) else ".4f"


def written(column: str, value: float) -> str:
    return format(value, number_format(column))


def inert(text: str) -> str:
    """Users' text for a Plotly label, which would obey tags, `%{fields}` and `$TeX$`."""
    return html.escape(text, quote=False).replace("%", "&#37;").replace("$", "&#36;")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
