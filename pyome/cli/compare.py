"""`pyome compare`."""

import json
import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import TYPE_CHECKING, Any

from pyome.cli import model_flags
from pyome.errors import ArgumentError, SolverError, check_choice

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT_VERSION = 1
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


def add_parser(subparsers: Any) -> ArgumentParser:
    parser: ArgumentParser = subparsers.add_parser(
        "compare",
        help="give one model, or a suite of them, to several solvers",
        description="Give one model, or a seeded suite of them, to several solvers.",
        usage="%(prog)s [options] (FILE FORMULA | --suite [GROUP ...])",
    )
    model_flags.add_model_flags(parser)
    for action in parser._get_positional_actions():
        action.required = False
    parser.set_defaults(model_defaults=vars(parser.parse_args([])))
    add = parser.add_argument_group("the comparison").add_argument
    add("--suite", nargs="*", metavar="GROUP", help="run the built-in problems, or these groups")
    add("--solver", action="append", metavar="NAME", help="repeatable (default: all installed)")
    add(
        "--option",
        action="append",
        default=[],
        type=_option,
        metavar="SOLVER.NAME=VALUE",
        help="passed to that solver (repeatable)",
    )
    add("--start", default="uniform", choices=["uniform", "auto"], help="(default uniform)")
    add("--repeats", type=int, default=5, metavar="N", help="solves to time (default 5)")
    add("--time-limit", type=float, default=30.0, metavar="SECONDS", help="a solve (default 30)")
    add("--plot", metavar="FILE", help="draw the convergence, or the suite's performance profiles")
    add("--json", action="store_true", help="print every row, in one JSON object")
    add("--nl", metavar="FILE.nl", help="write the model for a solver elsewhere, and compare none")
    return parser


def _option(text: str) -> tuple[str, str, Any]:
    key, value = model_flags._option(text)
    solver, _, name = key.rpartition(".")
    if not solver:
        raise ArgumentTypeError(f"name the solver too, as in ipopt.max_iter=50, unlike {text!r}")
    return solver, name, value


def run(arguments: Namespace) -> None:
    options: dict[str, dict[str, Any]] = {}
    for solver, name, value in arguments.option:
        options.setdefault(solver, {})[name] = value
    settings = {name: getattr(arguments, name) for name in ("start", "repeats", "time_limit")}
    if arguments.suite is not None:
        _run_suite(arguments, settings | {"options": options})
    elif arguments.formula is None:
        raise ArgumentError('Give a FILE and a "FORMULA", or --suite.')
    elif arguments.nl is not None:
        _write_nl(arguments)
    else:
        _run_one(arguments, settings | {"options": options})


def _write_nl(arguments: Namespace) -> None:
    from pyome.studies.nl_file import write_nl

    if arguments.solver or arguments.option or arguments.plot or arguments.json:
        raise ArgumentError("--solver, --option, --plot and --json do not go with --nl.")
    model = model_flags.build_model(arguments)
    compiled = model.compile("algebraic", **model_flags.formulation_arguments(arguments))
    write_nl(compiled, arguments.nl, "uniform" if arguments.start == "uniform" else "solution")
    print(f"Wrote {arguments.nl}, and the names of its variables and rows in .col and .row files.")


def _run_one(arguments: Namespace, settings: dict[str, Any]) -> None:
    from pyome.studies.comparison import compare_solvers

    table = compare_solvers(
        model_flags.build_model(arguments),
        arguments.solver,
        plot=arguments.plot,
        **settings,
        **model_flags.formulation_arguments(arguments),
    )
    print(_json(table) if arguments.json else _one_model_report(table))
    if not table.certified.any():
        raise SolverError("No solver gave a certified solution.")


def _one_model_report(table: "DataFrame") -> str:
    from pyome.results.report import printable

    times = table.compile_seconds.dropna().unique()
    notes = [
        "ms is the solver's median time. score and est. err are in standard errors.",
        *(
            ["Compiling took " + " and ".join(f"{1e3 * t:.1f} ms" for t in times) + "."][
                : len(times)
            ]
        ),
    ]
    if recovered := list(table.index[table.recovered.fillna(False)]):
        notes.append(f"Multipliers recovered from the KKT system: {', '.join(recovered)}.")
    notes += [printable(f"{name}: {note}") for name, note in table.note.items() if note]
    shown = table.drop(columns=["compile_seconds", "recovered", "note"])
    return _text(shown, 3) + "\n\n" + "\n".join(notes)


def _run_suite(arguments: Namespace, settings: dict[str, Any]) -> None:
    from pyome.studies import comparison_plots, suite
    from pyome.studies.comparison import read_choices

    defaults = arguments.model_defaults.items()
    if arguments.nl or any(getattr(arguments, name) != value for name, value in defaults):
        raise ArgumentError("--suite has its own models, so it takes no file, model flag or --nl.")
    for group in arguments.suite:
        check_choice("group", group, dict.fromkeys(case.group for case in suite.cases()))
    if arguments.plot is not None:
        comparison_plots.check_destination(arguments.plot)
    chosen = [case for case in suite.cases() if case.group in (arguments.suite or [case.group])]
    choices = read_choices(arguments.solver, settings["options"], settings["time_limit"])
    results = suite.run_suite(_with_progress(chosen), [c.name for c in choices], **settings)
    print(_json(results) if arguments.json else _suite_report(results))
    if arguments.plot is not None:
        costs = {"time": "seconds", "evaluations": "evaluations"}
        ratios = {label: suite.ratios(results, column) for label, column in costs.items()}
        comparison_plots.profiles(ratios).savefig(arguments.plot)


def _with_progress(cases: list[Any]) -> Any:
    """The bar is drawn between problems only: a thread that drew it would disturb the timings."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    hidden = not console.is_terminal
    with Progress(console=console, auto_refresh=False, transient=True, disable=hidden) as bar:
        task = bar.add_task("", total=len(cases))
        for done, case in enumerate(cases):
            bar.update(task, completed=done, description=f"{case.name:<34}", refresh=True)
            yield case


def _suite_report(results: "DataFrame") -> str:
    from pyome.results.report import Table
    from pyome.studies.suite import summarize

    failed = results[~results.certified].groupby(["group", "problem", "status"], sort=False)
    failures = [
        [f"{group}: {problem}", status, ", ".join(rows.index.get_level_values("solver"))]
        for (group, problem, status), rows in failed
    ]
    parts = [
        _text(summarize(results), 1),
        f"Counts are of the {len(results.index.droplevel('solver').unique())} problems. refuted:"
        " the solver claimed success, and the certificate denied it.\nCosts are medians, and errors"
        " are maxima, over the certified solves.",
    ]
    if failures:
        parts.append(Table(["not certified", "status", "solvers"], failures, 3).text())
    return "\n\n".join(parts)


def _text(table: "DataFrame", text_columns: int) -> str:
    from pyome.results.report import Table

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


def _json(table: "DataFrame") -> str:
    """A value that is missing or not finite is null."""
    flat = table.reset_index().replace([math.inf, -math.inf], math.nan).astype(object)
    rows = flat.where(flat.notna(), None).to_dict("records")
    return json.dumps({"format_version": FORMAT_VERSION, "rows": rows}, indent=2, allow_nan=False)
