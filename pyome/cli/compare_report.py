"""What `pyome compare` prints."""

import json
import math

from pandas import DataFrame

from pyome._report import Table, printable
from pyome.studies.suite import summarize

FORMAT_VERSION = 1
#: More groups than this would make the summary too wide, and get a table of their own.
MOST_GROUPS = 6
#: The heading and the format of each column that is not shown as it is.
SHOWN = {
    "iterations": ("iter", "{:.0f}"),
    "evaluations": ("evals", "{:.0f}"),
    "seconds": ("ms", "{:.1f}"),
    "score": ("score", "{:.0e}"),
    "entropy": ("entropy", "{:.7f}"),
    "estimate_error": ("est. err", "{:.0e}"),
    "multiplier_error": ("mult. err", "{:.0e}"),
}


def one_model_report(table: DataFrame) -> str:
    notes = [
        _way(table),
        "ms is the solver's median time. score and est. err are in standard errors.",
    ]
    if times := [f"{1e3 * t:.1f} ms" for t in table.compile_seconds.dropna().unique()]:
        notes.append(f"Compiling took {' and '.join(times)}.")
    if recovered := list(table.index[table.recovered.fillna(False)]):
        notes.append(f"Multipliers recovered from the KKT system: {', '.join(recovered)}.")
    notes += [printable(f"{name}: {note}") for name, note in table.note.items() if note]
    shown = table[["status", "certified", *SHOWN]]
    return _text(shown, 3) + "\n\n" + "\n".join(notes)


def suite_report(results: DataFrame) -> str:
    failed = results[~results.certified].groupby(["group", "problem", "status"], sort=False)
    failures = [
        [f"{group}: {problem}", status, ", ".join(rows.index.get_level_values("solver"))]
        for (group, problem, status), rows in failed
    ]
    summary, groups = summarize(results), results.index.unique("group")
    tables = [_text(summary, 1)]
    if len(groups) > MOST_GROUPS:
        counts = [[group, *map(str, summary[group])] for group in groups]
        by_group = Table(["certified in", *summary.index], counts, 1)
        tables = [_text(summary.drop(columns=groups), 1), by_group.text()]
    parts = [
        *tables,
        f"{_way(results)}\n"
        f"Counts are of the {len(results.index.droplevel('solver').unique())} problems. refuted:"
        " the solver claimed success, and the certificate denied it.\nCosts are medians, and errors"
        " are maxima, over the certified solves.",
    ]
    if failures:
        parts.append(Table(["not certified", "status", "solvers"], failures, 3).text())
    return "\n\n".join(parts)


def _way(table: DataFrame) -> str:
    if table.assist.all():
        return "Assisted: a pilot chose the scale and the binding constraints."
    return "Unassisted: each solver got the inequalities, a uniform start and no scaling."


def _text(table: DataFrame, text_columns: int) -> str:
    columns = {"solver": list(table.index)}
    for name, values in table.items():
        if name in SHOWN:
            heading, form = SHOWN[name]
            numbers = values.astype(float) * (1e3 if name == "seconds" else 1)
            columns[heading] = ["-" if math.isnan(x) else form.format(x) for x in numbers]
        elif values.dtype == bool:
            columns[name] = ["yes" if value else "NO" for value in values]
        else:
            columns[name] = [str(value) for value in values]
    return Table(list(columns), list(zip(*columns.values(), strict=True)), text_columns).text()


def as_json(table: DataFrame) -> str:
    """A value that is missing or not finite is null."""
    flat = table.reset_index().replace([math.inf, -math.inf], math.nan).astype(object)
    rows = flat.where(flat.notna(), None).to_dict("records")
    record = {"format_version": FORMAT_VERSION, "assist": bool(table.assist.all()), "rows": rows}
    return json.dumps(record, indent=2, allow_nan=False)
