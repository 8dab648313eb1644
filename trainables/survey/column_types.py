"""Tell each column's type and convention from noisy counts of the cells that can be read each way."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from trainables.basics.spelling import listed
from trainables.config.dataset import ColumnSpec, DatasetSpec
from trainables.errors import UserError
from trainables.survey.census import CLEAR
from trainables.survey.questions import Answers, Effort, by_owner, counted, naming_price

TYPES = Effort(usual=0.007, most=0.05, rough=1 / 10, fine=1 / 100)
CONVENTIONS = {"number": ("point", "comma"), "date": ("day-first", "month-first")}
SETTINGS = {"number": "decimal", "date": "date_order"}
FORMATS = ("year-month", "time")
# Each cell is one of these. 12 is a "number", 1.5 a "number point", and 1.234 a "number either".
KINDS = (
    *("missing", "text"),
    *("number", "number point", "number comma", "number either"),
    *("date", "date day-first", "date month-first", "date either"),
    *("email", "measure", "code", *FORMATS),
)
UNITS = Effort(usual=0.005, most=0.02, rough=0, fine=1 / 500)


class ColumnType(NamedTuple):
    type: str  # one of the types that a user can declare
    convention: str | None = None
    format: str | None = None  # a date's, or a number's unit


def find_types(
    purse: Answers, spec: DatasetSpec, declared: Mapping[str, ColumnSpec], n: int, notes: list[str]
) -> dict[str, ColumnType]:
    outline = purse.outline
    chosen = {kind: getattr(spec, key) for kind, key in SETTINGS.items()}
    types = {name: column.type for name, column in declared.items()}
    if named := [name for name in outline.details["identifiers"] if name not in declared]:
        types |= dict.fromkeys(named, "identifier")
        notes.append(
            f"By its name, {listed(named)} is an identifier, and is left out. To use it, declare its type in "
            "dataset.columns."
        )
    asked = [
        name
        for name in outline.columns
        if name not in types
        or (
            types[name] in chosen
            and not chosen[types[name]]
            and not (declared[name].format or declared[name].unit)
        )
    ]
    counts: dict[str, Counter[str]] = {}
    noise = 0.0
    if asked:
        histograms = [{"as": "kind", "column": name, "among": list(KINDS)} for name in asked]
        answers, noise = counted(purse, "the type of each column", histograms, TYPES, n)
        counts = {
            name: Counter(dict(zip(KINDS, a, strict=True))) for name, a in zip(asked, answers, strict=True)
        }
    types = {name: types.get(name) or _type(counts[name], noise) for name in outline.columns}
    if emails := [name for name in asked if types[name] == "identifier"]:
        notes.append(
            f"{listed(emails)} holds email addresses, and is left out. To use it, declare its type in "
            f"dataset.columns.{_person_advice(spec)}"
        )
    formats = {name: column.format or column.unit for name, column in declared.items()}
    for name, cells in counts.items():
        usual_kind = _type(cells, noise)
        if usual_kind in FORMATS and types[name] in (usual_kind, "date"):
            types[name], formats[name] = "date", usual_kind
        elif usual_kind == "measure" and types[name] in (usual_kind, "number"):
            formats[name] = _unit(purse, name, cells["measure"], n)
            types[name] = "number" if formats[name] or name in declared else "category"
        elif name not in declared and types[name] == "number" and cells["code"] > max(CLEAR * noise, n / 30):
            types[name] = "category"
            notes.append(
                f"The column {name!r} mixes numbers with codes, and is read as categories. To choose, "
                "declare its type in dataset.columns."
            )
    conventions: dict[str, str | None] = {}
    for kind, given in chosen.items():
        names = [name for name in types if types[name] == kind]
        usual = "point" if kind == "number" and outline.details["delimiter"] in (",", None) else None
        shown = {name: counts[name] for name in names if name in counts}
        conventions |= dict.fromkeys(names, given) if given else _conventions(kind, shown, noise, usual)
    return {name: ColumnType(kind, conventions.get(name), formats.get(name)) for name, kind in types.items()}


def _unit(purse: Answers, name: str, measured: int, n: int) -> str | None:
    """The unit of nearly all of a column's measures, if they have one."""
    reading = by_owner(purse.outline, {"as": "unit", "column": name})
    (units,) = purse.common(f"the unit of {name!r}", [reading], naming_price(purse.budget, 1, UNITS, n))
    units.pop("", None)
    is_alone = len(units) == 1 and ("once_each" in reading or sum(units.values()) > measured / 2)
    return next(iter(units)) if is_alone else None


def convention_of_target(purse: Answers, spec: DatasetSpec, n: int) -> str | None:
    """The decimal mark of a regression's column."""
    if spec.decimal or purse.outline.details["delimiter"] in (",", None):
        return spec.decimal or "point"
    name = str(purse.outline.label)
    histogram = {"as": "kind", "column": name, "among": list(KINDS)}
    (counts,), noise = counted(purse, "how the target is written", [histogram], TYPES, n)
    return _conventions("number", {name: Counter(dict(zip(KINDS, counts, strict=True)))}, noise, None)[name]


def _type(counts: Counter[str], noise: float) -> str:
    """The most common kind of cell decides. Faint counts are left out, since they are mostly noise."""
    sums: Counter[str] = Counter(text=0)
    for kind, count in counts.items():
        if kind != "missing" and count > 2 * noise:
            sums["text" if kind == "code" else kind.split()[0]] += count
    kind = sums.most_common(1)[0][0]
    return {"text": "category", "email": "identifier"}.get(kind, kind)


def _person_advice(spec: DatasetSpec) -> str:
    if spec.person:
        return ""
    return " If it says whose a row is, and someone can have several, give it as --person."


def _conventions(
    kind: str, counts: Mapping[str, Counter[str]], noise: float, usual: str | None
) -> dict[str, str | None]:
    """What a column's own cells show, or else what the other columns agree on, or else the usual."""
    first, second = CONVENTIONS[kind]
    shown: dict[str, str | None] = {}
    for name, cells in counts.items():
        lead = cells[f"{kind} {first}"] - cells[f"{kind} {second}"]
        if abs(lead) > CLEAR * 2**0.5 * noise:
            shown[name] = first if lead > 0 else second
    agreed = next(iter(shown.values())) if len(set(shown.values())) == 1 else usual
    found = {name: shown.get(name, agreed) for name in counts}
    if open_ := [
        name for name in counts if not found[name] and counts[name][f"{kind} either"] > CLEAR * noise
    ]:
        raise UserError(
            f"Many {kind}s in {listed(open_)} can be read in two ways. Set dataset.{SETTINGS[kind]} to "
            f"{first} or {second}."
        )
    return found
