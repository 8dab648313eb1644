"""What the commands print: tables, the end of a run, and a plan."""

import shlex
import sys
from typing import Any

import pandas as pd
import yaml
from rich.cells import cell_len

from trainables.config.run import SETTINGS
from trainables.problems.metrics import METRICS
from tuner.formatting import counted, duration, epsilon_text, printable, score_text
from tuner.reports import fit, private_search
from tuner.reports.formats import as_csv, as_json, as_records
from tuner.reports.pages import MAIN_SETTINGS, conclusions
from tuner.results.records import Records
from tuner.search.staircase import spread_budgets
from tuner.storage.folder import DASHBOARD

_MOST_CLASSES_SHOWN = 12
_ENDINGS = {
    "patience": "The search ended because the front had stopped improving.",
    "time_limit": "The search ended at its time limit.",
    "exhausted": "The search ended because the space holds nothing more to try.",
}


def print_rows(records: Records, rows: pd.DataFrame, *, json_out: bool, csv_out: bool) -> None:
    if json_out:
        print(as_json(rows))
    elif csv_out:
        sys.stdout.write(as_csv(rows))
    else:
        print(rows_text(records, rows))
        if records.private:
            print(f"\n{private_search.rows_note(records)}")
        elif records.budgeted:
            print(f"\n{fit.rows_note(records)}")


def rows_text(records: Records, rows: pd.DataFrame) -> str:
    if rows.empty:
        return "No rows yet."
    # ε and the method have columns of their own, and p stands for p_fraction.
    varied = [s for s in records.manifest.space.searched if s not in ("method", "epsilon", "p_fraction")]
    settings = [*MAIN_SETTINGS, *(name for name in varied if name in SETTINGS)]
    lines = [_cells(row, records.manifest.sweep.metric, settings) for row in as_records(rows)]
    if records.budgeted:
        metric = records.manifest.sweep.metric
        lines = [_fit_cells(row, metric, line) for row, line in zip(as_records(rows), lines, strict=True)]
    headers = [header for header in lines[0] if any(line[header] for line in lines)]
    return _aligned([headers, *([line[header] for header in headers] for line in lines)])


def _cells(row: dict[str, Any], metric: str, settings: list[str]) -> dict[str, str]:
    def score(name: str) -> str:
        return "" if row.get(name) is None else score_text(metric, row[name])

    def confirmed(rows: str) -> str:
        mean, low, high = (score(f"confirmed_{rows}_{figure}") for figure in ("mean", "min", "max"))
        if not mean or row["confirmed_runs"] <= 1:
            return mean
        return f"{mean} ({low.rstrip('%')}–{high.rstrip('%')})"

    cells = {
        "ε": epsilon_text(row["epsilon"]),
        METRICS[metric].label: score(f"val_{metric}"),
        "fresh seeds": confirmed("val"),
        "test": confirmed("test") or score(f"test_{metric}"),
        "method": row["method"],
    }
    for name in settings:
        value, heading = row[name], SETTINGS[name].symbol or SETTINGS[name].label
        style = MAIN_SETTINGS.get(name, ".3g" if isinstance(value, float) else "")
        cells[heading] = "" if value is None else format(value, style)
    cells |= {"trial": str(row["trial"]), "epoch": str(row["epoch"])}
    return cells if "confirmed_runs" in row else cells | {"status": row["status"]}


def _fit_cells(row: dict[str, Any], metric: str, cells: dict[str, str]) -> dict[str, str]:
    """A sweep's cells, with the interval and the drift, and an ε that cannot be taken for the total."""
    label = METRICS[metric].label
    return {
        "run": "model" if row["final"] else f"trial {row['trial']}",
        f"noisy {label}": cells[label],
        "interval": " to ".join(score_text(metric, row[end]) for end in ("score_low", "score_high")),
        **{key: text for key, text in cells.items() if key not in ("ε", label, "trial", "epoch", "status")},
        "drift": f"{row['drift']:.3g}",
        "run's ε": cells["ε"],
    }


def _aligned(lines: list[list[str]], left: bool = False) -> str:
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]

    def padded(cell: str, width: int) -> str:
        space = " " * (width - cell_len(cell))
        return cell + space if left else space + cell

    return "\n".join("  ".join(map(padded, line, widths)).rstrip() for line in lines)


def outcome_text(records: Records, command: str) -> str:
    """How a run ends: the best config at a few budgets, the dashboard, and what to type next."""
    if records.budgeted:
        return fit.outcome_text(records, command)
    if records.private:
        return private_search.outcome_text(records, rows_text(records, records.offers))
    sweep, history, offers = records.manifest.sweep, records.history, records.offers
    statuses = pd.Series([trial.status for trial in history.searched]).value_counts()
    counts = ", ".join(f"{count} {status}" for status, count in statuses.items())
    lines = [
        f"{counted(len(history.searched), 'trial')} ({counts}) and {counted(len(history.repeats), 'repeat')} "
        f"in {duration(history.seconds)}."
    ]
    if history.rehearsals:
        rehearsals = counted(len(history.rehearsals), "rehearsal")
        lines.append(f"The trials were chosen by {rehearsals}. No rehearsal is a point of the front.")
    if history.rejected:
        why = f"their first epoch costs more than ε = {sweep.max_epsilon:g}"
        lines.append(f"{len(history.rejected)} configs were not trained: {why}.")
    if history.stopped in _ENDINGS:
        lines.append(_ENDINGS[history.stopped])
    dashboard = f"Dashboard: {(records.folder / DASHBOARD).resolve()}"
    if offers.empty:
        return "\n".join([*lines, "There is no front: no private trial gave a usable result.", dashboard])
    least, most = offers["epsilon"].iloc[[0, -1]]
    budgets = [budget for budget in spread_budgets(sweep.window, 9) if budget >= least]
    if most > sweep.window[1]:
        budgets.append(float(epsilon_text(most)))
    best_within = {int(offers["epsilon"].searchsorted(budget, side="right")) - 1 for budget in budgets}
    example = 3 if 3 in budgets else budgets[len(budgets) // 2]
    lines += [
        f"\nThe front: the config for each budget, at δ = {sweep.delta:g}. Each ε is that of one run.\n",
        rows_text(records, offers.iloc[sorted(best_within)]),
        "",
        *conclusions(records, example),
        f"\n{records.cost.text()}",
        f"\n{dashboard}",
        f"Next: {command} export {shlex.quote(str(records.folder))} --epsilon {example:g} --out best.yaml",
    ]
    return "\n".join(lines)


def plan_text(plan: dict[str, Any]) -> str:
    """The output of `d2p2 plan`: the resolved sweep, a table's columns, the estimates, and any warnings."""
    sweep = yaml.safe_dump(plan["sweep"], sort_keys=False, allow_unicode=True, default_flow_style=None)
    parts = [sweep.rstrip()]
    if columns := plan["data"]["columns"]:
        rows = [[printable(column[key]) for key in ("name", "type", "detail")] for column in columns]
        parts.append(_aligned([["Column", "Type", "Read as"], *rows], left=True))
    parts.append(_aligned([[name, printable(text)] for name, text in _plan_facts(plan).items()], left=True))
    if plan["warnings"]:
        parts.append("\n".join(f"Warning: {printable(warning)}" for warning in plan["warnings"]))
    return "\n\n".join(parts)


def _plan_facts(plan: dict[str, Any]) -> dict[str, str]:
    data, reach, time = plan["data"], plan["reachable_epsilon"], duration(plan["estimated_seconds"])
    total = data["rows"]["validation"]
    balance = [f"{label} {count / total:.0%}" for label, count in data["classes"].items()]
    if len(balance) > _MOST_CLASSES_SHOWN:
        balance[_MOST_CLASSES_SHOWN:] = ["…"]
    units = "people" if "people" in data else "rows"
    facts = {
        "Rows": ", ".join(f"{count:,} {split}" for split, count in data["rows"].items()),
        "People": ", ".join(f"{count:,} {split}" for split, count in data.get("people", {}).items()),
        "Classes": f"{plan['classes']}; in the validation rows: {', '.join(balance)}",
        "Model": f"{plan['model']}, on inputs of {'×'.join(map(str, plan['input_shape']))}",
        "n, d": f"{plan['n']:,} training {units}, {plan['d']:,} parameters",
    }
    if not plan["classes"]:
        del facts["Classes"]
    if not facts["People"]:
        del facts["People"]
    if plan.get("private"):
        facts["Time"] = f"about {time} for the mean number of runs"
        return facts | dict(private_search.plan_rows(plan["private"], plan["workers"]))
    look = {"This plan": "is an exact look at the rows, for their owner. No ε covers it"}
    if plan["sweep"]["search"] == "budgeted":
        del facts["Model"], facts["n, d"]
        return (
            facts
            | look
            | {
                "The fit": "splits nothing, and learns the encoding for itself, from noisy counts",
                "Total ε": f"{epsilon_text(reach[1])}, for the survey, the trials and the model",
                "Trials": f"about {plan['trials']}"
                if plan["trials"]
                else "none: all goes to one default config",
            }
        )
    trials = plan["trials"] or "until a limit ends the search"
    return (
        facts
        | look
        | {
            "Reachable ε": " to ".join(map(epsilon_text, reach)) if reach else "none: sgd is not private",
            "Trials": f"{trials}, {plan['workers']} at a time on this machine",
            "Time": f"about {time} with no pruning, at {plan['epoch_seconds']:.2g} s an epoch",
        }
    )
