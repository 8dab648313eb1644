"""Work out a table's encoding: each column's type, convention, categories and scale."""

from collections.abc import Mapping
from typing import Any

from trainables.accounting.releases import thresholded
from trainables.basics.spelling import fold, listed
from trainables.config.dataset import PIECES, ColumnSpec, DatasetSpec
from trainables.errors import UserError
from trainables.survey.census import merged_spellings, owners_note
from trainables.survey.column_types import ColumnType, find_types
from trainables.survey.findings import Encoding
from trainables.survey.questions import Answers, Effort, by_owner, naming_price
from trainables.survey.scales import Sketch, sketch

CATEGORIES = Effort(usual=0.02, most=0.02, rough=0, fine=1 / 5000)
MOST_CATEGORIES = 100
# A value with no name of its own goes, by its hash, to one of this many inputs. That costs nothing.
BUCKETS = 16
REACH = 3  # standard deviations, at which a scaled number is clipped


def encode_table(purse: Answers, spec: DatasetSpec, n: int) -> Encoding:
    outline, notes = purse.outline, list[str]()
    declared = {name: spec.columns[key] for name, key in outline.details["declared"].items()}
    types = find_types(purse, spec, declared, n, notes)
    categories = [name for name in types if types[name].type == "category"]
    quantities = {name: kind for name, kind in types.items() if kind.type in ("number", "date")}
    encoded = _categories(purse, categories, declared, n, notes)
    encoded |= _quantities(
        purse, quantities, declared, PIECES if spec.pieces is None else spec.pieces, n, notes
    )
    if not encoded and not spec.text:
        raise UserError(" ".join(["No column is left to learn from.", *notes]))
    layout = {
        "kind": "table",
        "columns": [encoded[name] for name in outline.columns if name in encoded],
        "missing": [fold(marker) for marker in spec.missing],
        "delimiter": outline.details["delimiter"],
        "forgiving": True,
        **outline.details["text"],
    }
    columns = [
        {"name": name, "type": kind.type, "detail": _detail(encoded.get(name))}
        for name, kind in types.items()
    ]
    columns += [{"name": name, "type": "text", "detail": "tokens"} for name in layout.get("text", ())]
    return Encoding(layout, columns, notes)


def _categories(
    purse: Answers, names: list[str], declared: Mapping[str, ColumnSpec], n: int, notes: list[str]
) -> dict[str, dict[str, Any]]:
    known = {name: list(each) for name in names if name in declared and (each := declared[name].categories)}
    encoded: dict[str, dict[str, Any]] = {
        name: {"type": "category", "name": name, "categories": each} for name, each in known.items()
    }
    if not (names := [name for name in names if name not in known]):
        return encoded
    price = naming_price(purse.budget, len(names), CATEGORIES, n)
    threshold = thresholded(len(names), price)["threshold"]
    found: list[dict[str, int]] = [{} for _ in names]
    if threshold < n / 3:  # or hardly any value could pass
        readings = [by_owner(purse.outline, {"as": "text", "column": name}) for name in names]
        found = purse.common("the categories", readings, price)
    varied = []
    for name, counts in zip(names, found, strict=True):
        if not counts and threshold < n / 50 and name not in declared:
            varied.append(name)
            continue
        common = sorted(list(merged_spellings(counts))[:MOST_CATEGORIES], key=fold)
        encoded[name] = {"type": "category", "name": name, "categories": common, "buckets": BUCKETS}
    if varied:
        notes.append(
            f"No value is common in {listed(varied)}, as in an identifier or free text, so that is left out. "
            f"To use it, name it in dataset.text, or declare it a category in dataset.columns."
            f"{owners_note(purse.outline)}"
        )
    return encoded


def _quantities(
    purse: Answers,
    types: Mapping[str, ColumnType],
    declared: Mapping[str, ColumnSpec],
    pieces: int,
    n: int,
    notes: list[str],
) -> dict[str, dict[str, Any]]:
    specs = {name: declared.get(name, ColumnSpec(type=kind.type)) for name, kind in types.items()}
    how = {name: {"convention": kind.convention, "format": kind.format} for name, kind in types.items()}
    unscaled = [name for name, spec in specs.items() if spec.range is None and spec.mean is None]
    readings = [{"as": types[name].type, "column": name, **how[name]} for name in unscaled]
    sketches = dict(zip(unscaled, sketch(purse, readings, n), strict=True))
    if lost := [name for name, found in sketches.items() if not found.bins]:
        notes.append(
            f"The noise hides the scale of {listed(lost)}, so that is left out. To use a column of numbers, "
            "declare its range in dataset.columns, which costs nothing."
        )
    return {
        name: {
            "type": spec.type,
            "name": name,
            **_scale(spec, sketches.get(name), max(pieces, 1)),
            **how[name],
        }
        for name, spec in specs.items()
        if name not in lost
    }


def _scale(spec: ColumnSpec, found: Sketch | None, pieces: int) -> dict[str, Any]:
    if found:
        mean, std = found.moments()
    elif spec.mean is not None and spec.std is not None:
        mean, std = spec.mean, spec.std
    else:
        assert spec.range is not None
        mean, std = (spec.range[0] + spec.range[1]) / 2, (spec.range[1] - spec.range[0]) / 2
    low, high = spec.range or (mean - REACH * std, mean + REACH * std)
    knots = found.knots(pieces) if found else [low + (high - low) * i / pieces for i in range(pieces + 1)]
    return {
        "mean": mean,
        "std": std,
        "low": low,
        "high": high,
        "fill": mean if spec.fill is None else min(max(spec.fill, low), high),
        "flag": spec.fill is None,  # an input that is never 1 does no harm
        "knots": knots if len(knots) > 2 else [],
    }


def _detail(column: Mapping[str, Any] | None) -> str:
    if column is None:
        return "left out"
    if column["type"] == "category":
        named = listed(name or "(missing)" for name in column["categories"])
        return f"{named}, or other" if named else "values are hashed, and none is named"
    if column["format"] == "time":
        return f"time of day, std {column['std'] * 24:.2g} hours"
    if column["type"] == "date":
        return f"around {1970 + column['mean'] / 365.25:.0f}, std {column['std']:.3g} days"
    return f"mean {column['mean']:.3g}, std {column['std']:.3g}"
