"""Infer each column's type, scale and categories from what the user declared and from held-out rows.

No training row is passed to this module. With `dataset.min_count`, only what many rows share is kept.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from trainables.basics.spelling import fold, listed, spellings
from trainables.config.dataset import ColumnSpec, DatasetSpec
from trainables.datasets.arrays import LARGEST, REACH, mean_and_std
from trainables.datasets.sharing import Sharing
from trainables.datasets.tables import dates, identifiers, measures
from trainables.datasets.tables.cells import NO_VALUE, distinct, is_missing, is_text, may_contain
from trainables.datasets.tables.conventions import CONVENTIONS, Parser, settle, usual
from trainables.datasets.tables.layout import Category, Layout, Quantity
from trainables.datasets.tables.people import few_people_warning, find_people, identifies, stands_for_people
from trainables.datasets.tables.sheet import Sheet
from trainables.errors import UserError

MOST_CATEGORIES = 100
FEW_VALUES = 20  # A column with no more distinct values than this may be a set of categories.
FEW_MEASURES = 5


@dataclass(frozen=True)
class Inferred:
    """The result of `infer`.

    `types` also has the identifiers and the empty and sparse columns, which the layout omits.
    `identifiers` are the columns that tell whose a row is, ignored ones included.
    """

    layout: Layout
    types: dict[str, str]
    warnings: list[str]
    identifiers: list[str]


def infer(validation: Sheet, names: list[str], spec: DatasetSpec) -> Inferred:
    markers = tuple(map(fold, spec.missing))
    declared = {validation.name(name): column for name, column in spec.columns.items()}
    specs = {name: declared.get(validation.name(name)) for name in names}
    warnings: list[str] = []
    formats = {name: _format(validation, name, markers, column, spec) for name, column in specs.items()}
    types = {}
    for name, column in specs.items():
        found = formats[name] and (
            "date" if formats[name] in (dates.YEAR_MONTH, dates.TIME_OF_DAY) else "number"
        )
        types[name] = (
            column.type if column else found or _infer_type(validation, name, markers, spec, warnings)
        )
    identifying = [name for name in names if types[name] == "identifier"]
    sharing = None
    if spec.min_count:
        # An id that was declared to be an input still says whose a row is.
        inputs = [name for name in names if name not in identifying and identifiers.names_a_person(name)]
        identifying += [name for name in (*spec.ignore, *inputs) if identifies(validation, name, markers)]
        identifying = [name for name in identifying if stands_for_people(validation, name, spec)]
        sharing = Sharing.of(spec, find_people([validation], identifying, spec))
        for name in identifying:
            warnings += few_people_warning(validation, name, spec)
    else:
        identifying += [name for name in spec.ignore if identifiers.is_identifier_name(name)]
    parsers = {
        name: Parser(name, types[name], markers, formats[name])
        for name in specs
        if types[name] in CONVENTIONS
    }
    chosen = {"number": spec.decimal, "date": spec.date_order}
    unsettled = [parser for parser in parsers.values() if not chosen[parser.type]]
    conventions = settle(unsettled, validation, {p.name: usual(p.type, validation) for p in unsettled})
    warnings += _thousands_warning(validation, [p for p in unsettled if conventions[p.name] == "point"])

    columns: list[Quantity | Category] = []
    for name, column in specs.items():
        if name in parsers:
            convention = chosen[types[name]] or conventions[name]
            values = parsers[name].read(validation, convention)
            if quantity := _quantity(parsers[name], convention, values, column, sharing, warnings):
                knots = _knots(values, column, sharing, spec.pieces or 0)
                columns.append(quantity.model_copy(update={"knots": knots}))
            else:
                types[name] = "sparse"
            if not column and types[name] == "number" and identifiers.counts_rows(values):
                warnings.append(
                    f"The column {name!r} only rises, like an identifier. If it is one, "
                    "add it to dataset.ignore."
                )
        elif types[name] == "category":
            categories = column.categories if column else None
            if categories := categories or _categories(validation, name, markers, sharing, warnings):
                columns.append(Category(name=name, categories=categories))
            else:
                types[name] = "sparse"
    if not columns and not spec.text:
        raise UserError(" ".join([f"{validation.title} has no column to learn from.", *warnings]))
    layout = Layout(columns=tuple(columns), missing=markers, delimiter=validation.delimiter)
    return Inferred(layout, types, warnings, identifying)


def _format(
    validation: Sheet, name: str, markers: tuple[str, ...], column: ColumnSpec | None, spec: DatasetSpec
) -> str | None:
    """A named format of dates, or a number's unit. Format 1 finds one only where a type is declared."""
    if column and (column.format or column.unit or column.type not in CONVENTIONS):
        return column.format or column.unit
    cells = validation.column(name)
    is_named = spec.min_count and not identifiers.is_identifying_name(name)
    if not (column or is_named) or not is_text(cells) or Parser(name, "number", markers).reads_all(cells):
        return None
    texts, codes = distinct(cells)
    present = np.array(
        [fold(text) not in NO_VALUE and fold(text) not in markers for text in texts], dtype=bool
    )
    if present[codes].sum() < (spec.min_count or 1):
        return None
    written = [text for text, has_value in zip(texts, present, strict=True) if has_value]
    is_date = column is None or column.type == "date"
    if (
        is_date
        and (found := dates.format_of(written[0]))
        and all(dates.format_of(t) == found for t in written)
    ):
        return found
    # A few values such as 1A and 2A are more likely the names of categories.
    is_number = column.type == "number" if column else len(written) > FEW_MEASURES
    is_likely = is_number and any(map(measures.unit_of, written[:20]))
    return measures.shared_unit(texts, codes[present[codes]]) if is_likely else None


def _infer_type(
    validation: Sheet, name: str, markers: tuple[str, ...], spec: DatasetSpec, warnings: list[str]
) -> str:
    cells = validation.column(name)
    if spec.min_count and identifies(validation, name, markers):
        warnings.append(_identifier_warning(name))
        return "identifier"
    parser, has_id_name = Parser(name, "number", markers), identifiers.is_identifier_name(name)
    if not has_id_name and parser.reads_all(cells):
        return "number"

    texts, codes = distinct(cells)
    numbers = np.stack(parser.both(pa.chunked_array([texts], pa.string())))[:, codes]
    present, readable = ~np.isnan(numbers[0]), np.isfinite(numbers).any(axis=0)
    total = int(present.sum())
    if total and not has_id_name and (readable[present].all() or not is_text(cells)):
        return "number"
    if all(is_missing(text, markers) for text in texts):
        warnings.append(
            f"The column {name!r} is empty in the validation rows, and is left out. To use it, declare its "
            "range or categories in dataset.columns."
        )
        return "empty"
    different = len(np.unique(codes[present]))
    if not has_id_name and total:
        non_numbers = Counter(codes[present & ~readable].tolist())
        coded = sum(
            n for code, n in non_numbers.items() if spec.min_count and measures.kind_of(texts[code]) == "code"
        )
        if max(2, measures.SHARE_OF_CODES * total) <= coded and non_numbers.total() <= total / 2:
            kind = "identifier" if different >= 0.9 * total else "category"
            outcome = "is left out as an identifier" if kind == "identifier" else "is read as categories"
            warnings.append(
                f"The column {name!r} mixes numbers with codes such as "
                f"{listed((texts[code] for code in non_numbers), 2)}, and {outcome}. To choose, declare its "
                "type in dataset.columns."
            )
            return kind
        if non_numbers.total() <= total / 2:
            # 0, 1, 2, 3+ is a scale of its own. A rarer word among numbers is a mistake, and is reported.
            if different > FEW_VALUES or min(non_numbers.values()) < max(3, total / 20):
                return "number"
            warnings.append(
                f"The column {name!r} mixes numbers with {listed(texts[code] for code in non_numbers)}, "
                "and is read as categories. If that means no value, add it to dataset.missing."
            )
            return "category"
        is_date = np.isfinite(Parser(name, "date", markers).both(cells)).any(axis=0)
        if not is_date.all():
            is_date |= np.array([dates.has_short_year(text) for text in texts])[codes]
        if is_date.sum() >= total / 2:
            return "date"
    varied = different > min(FEW_VALUES, total / 2)
    nearly_unique = total >= 10 and different >= 0.9 * total
    if (has_id_name and varied) or nearly_unique:
        is_prose = sum(len(text.split()) > 2 for text in texts) > len(texts) / 2
        warnings.append(_prose_warning(name) if is_prose else _identifier_warning(name))
        return "identifier"
    return "category"


def _identifier_warning(name: str) -> str:
    return (
        f"The column {name!r} looks like an identifier, and is left out. Add it to dataset.ignore, "
        "or declare its type in dataset.columns to use it."
    )


def _prose_warning(name: str) -> str:
    return (
        f"The column {name!r} looks like free text or an identifier, and is left out. To learn from its "
        f"text, set dataset.text to {name!r}. Otherwise add it to dataset.ignore."
    )


def _quantity(
    parser: Parser,
    convention: str | None,
    values: np.ndarray,
    spec: ColumnSpec | None,
    sharing: Sharing | None,
    warnings: list[str],
) -> Quantity | None:
    """None if too few rows have a value to give the column a scale."""
    spec = spec or ColumnSpec(type=parser.type)
    if spec.mean is not None and spec.std is not None:
        mean, std = spec.mean, spec.std
    elif spec.range:
        mean, std = (spec.range[0] + spec.range[1]) / 2, (spec.range[1] - spec.range[0]) / 2
    elif np.isnan(values).all():
        raise UserError(
            f"The column {parser.name!r} is empty in the validation rows, so it has no scale. "
            "Declare its range, raise `validation`, or add it to dataset.ignore."
        )
    elif sharing is None:
        mean, std = mean_and_std(values)
    elif scale := _shared_scale(parser, values, sharing, warnings):
        mean, std = scale
    else:
        return None
    absent = np.isnan(values)
    is_often_absent = sharing.count(absent) >= sharing.min_count if sharing else bool(absent.any())
    low, high = spec.range or (mean - REACH * std, mean + REACH * std)
    return Quantity(
        type="date" if parser.type == "date" else "number",
        name=parser.name,
        mean=mean,
        std=std,
        low=low,
        high=high,
        fill=mean if spec.fill is None else min(max(spec.fill, low), high),
        flag=spec.fill is None and is_often_absent,
        convention=convention,
        format=parser.format,
    )


def _knots(
    values: np.ndarray, spec: ColumnSpec | None, sharing: Sharing | None, pieces: int
) -> tuple[float, ...]:
    """A column whose scale is declared takes nothing from the rows."""
    if pieces < 2 or sharing is None:
        return ()
    if spec and spec.range:
        return tuple(np.linspace(*spec.range, pieces + 1).tolist())
    if spec and spec.mean is not None and spec.std is not None:
        return tuple((spec.mean + spec.std * np.linspace(-2, 2, pieces + 1)).tolist())
    return sharing.knots(values.clip(-LARGEST, LARGEST), pieces)


def _shared_scale(
    parser: Parser, values: np.ndarray, sharing: Sharing, warnings: list[str]
) -> tuple[float, float] | None:
    scale = sharing.scale(values.clip(-LARGEST, LARGEST))
    if not sharing.has_spread(~np.isnan(values)):
        outcome = "its scale is rough" if scale else "it is left out"
        declare = "Declare its range in dataset.columns, or raise" if parser.type == "number" else "Raise"
        warnings.append(
            f"Too few held-out rows, or people, have a value in the column {parser.name!r}, so {outcome}. "
            f"{declare} `validation`."
        )
    return scale


def _categories(
    validation: Sheet, name: str, markers: tuple[str, ...], sharing: Sharing | None, warnings: list[str]
) -> tuple[str, ...]:
    counts: Counter[str] = Counter()
    texts, codes = distinct(validation.column(name))
    texts = ["" if is_missing(text, markers) else text for text in texts]
    for text, count in zip(texts, np.bincount(codes).tolist(), strict=True):
        counts[text] += count
    groups = spellings(counts)
    if merged := next((group for group in groups.values() if len(group) > 1), None):
        warnings.append(
            f"In the column {name!r}, {listed(merged)} are read as one category. To keep them apart, "
            "list the categories in dataset.columns."
        )
    names = {key: group.most_common(1)[0][0] for key, group in groups.items()}
    if sharing:
        shared = sharing.texts(texts, codes)
        if rare := {names[key]: groups[key].total() for key in names if key not in shared}:
            warnings.append(_rare_warning(name, Counter(rare), len(codes), sharing.min_count))
        names = shared
    if len(names) > MOST_CATEGORIES:
        warnings.append(
            f"The column {name!r} has {len(groups):,} categories. The {MOST_CATEGORIES} most common are "
            "kept, and the rest count as other. To choose, list them in dataset.columns."
        )
    common = sorted(names, key=lambda key: (-groups[key].total(), key))[:MOST_CATEGORIES]
    return tuple(names[key] for key in sorted(common))


def _rare_warning(name: str, rare: Counter[str], n_rows: int, min_count: int) -> str:
    values = listed(text or "(missing)" for text, _ in rare.most_common())
    if rare.total() == n_rows:
        outcome = "No value is left, so the column is left out."
    else:
        outcome = f"They count as other, in {rare.total():,} of the {n_rows:,} held-out rows."
    return (
        f"In the column {name!r}, values that fewer than {min_count} held-out rows, or people, share are not "
        f"saved with the model: {values}. {outcome} To keep values that are no secret, list the column's "
        "categories in dataset.columns."
    )


def _thousands_warning(validation: Sheet, parsers: list[Parser]) -> list[str]:
    with_commas = [
        parser.name
        for parser in parsers
        if is_text(cells := validation.column(parser.name)) and may_contain(cells, b",")
    ]
    if not with_commas or any(parser.evidence(validation) for parser in parsers):
        return []
    return [
        f"In {listed(with_commas)}, a comma is read as a thousands separator. "
        "Set dataset.decimal to point to confirm that, or to comma."
    ]
