"""`pyome compare`: its flags, and the text and JSON that it prints.

The work is done by `compare_solvers` for one model, and by `benchmark_solvers` for the suite.
"""

import json
import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import TYPE_CHECKING, Any

from pyome._writing import write_figure
from pyome.cli import flags
from pyome.errors import ArgumentError, SolverError

if TYPE_CHECKING:
    from pandas import DataFrame

    from pyome.studies.benchmark import Benchmark

#: The version of the JSON. A new key does not change it.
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
    "accuracy": ("accuracy", "{:.0e}"),
}
#: The columns of the suite's summary that are printed.
SUMMARY = [
    "solved",
    "refuted",
    "iterations",
    "evaluations",
    "seconds",
    "estimate_error",
    "multiplier_error",
    "certified",
]


def add_parser(subparsers: Any) -> ArgumentParser:
    parser: ArgumentParser = subparsers.add_parser(
        "compare",
        help="give one model, or a suite of them, to several solvers",
        description="Give one model, or a seeded suite of them, to several solvers.",
        usage="%(prog)s [options] (FILE FORMULA | --suite [GROUP ...])",
    )
    flags.add_model_flags(parser)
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
    add("--no-assist", dest="assist", action="store_false", help=flags.NO_ASSIST)
    add("--repeats", type=int, default=5, metavar="N", help="solves to time (default 5)")
    add("--time-limit", type=float, default=30.0, metavar="SECONDS", help="a solve (default 30)")
    add(
        "--threshold",
        type=float,
        metavar="X",
        help="the accuracy that counts as right (default 1e-7)",
    )
    add("--out", metavar="DIR", help="store the suite's runs in this folder, or resume from it")
    add("--plot", metavar="FILE", help="draw the convergence, or the suite's performance profiles")
    add("--json", action="store_true", help="print every row, in one JSON object")
    add(
        "--nl",
        metavar="FILE.nl",
        help="write the model for a solver elsewhere, and compare none."
        " With --no-assist, it is the standalone model",
    )
    return parser


def _option(text: str) -> tuple[str, str, Any]:
    key, value = flags._option(text)
    solver, _, name = key.rpartition(".")
    if not solver:
        raise ArgumentTypeError(f"name the solver too, as in ipopt.max_iter=50, unlike {text!r}")
    return solver, name, value


def run(arguments: Namespace) -> None:
    options: dict[str, dict[str, Any]] = {}
    for solver, name, value in arguments.option:
        options.setdefault(solver, {})[name] = value
    names = ("start", "assist", "repeats", "time_limit", "threshold")
    settings = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    if arguments.start != "uniform" and not arguments.assist:
        raise ArgumentError("--start auto does not go with --no-assist, whose start is uniform.")
    if arguments.suite is not None:
        _run_suite(arguments, options, settings)
    elif arguments.formula is None:
        raise ArgumentError('Give a FILE and a "FORMULA", or --suite.')
    elif arguments.out is not None:
        raise ArgumentError("--out stores the runs of the suite, so it needs --suite.")
    elif arguments.nl is not None:
        _write_nl(arguments)
    else:
        _run_one(arguments, settings | {"options": options})


def _write_nl(arguments: Namespace) -> None:
    from pyome.studies.export import standalone, write_nl

    if arguments.solver or arguments.option or arguments.plot or arguments.json:
        raise ArgumentError("--solver, --option, --plot and --json do not go with --nl.")
    model = flags.build_model(arguments)
    compiled = model.compile("algebraic", **flags.formulation_arguments(arguments))
    compiled = compiled if arguments.assist else standalone(compiled)
    write_nl(compiled, arguments.nl, "uniform" if arguments.start == "uniform" else "solution")
    print(f"Wrote {arguments.nl}, and the names of its variables and constraints beside it.")


def _run_one(arguments: Namespace, settings: dict[str, Any]) -> None:
    from pyome.studies.comparison import compare_solvers

    table = compare_solvers(
        flags.build_model(arguments),
        arguments.solver,
        plot=arguments.plot,
        **settings,
        **flags.formulation_arguments(arguments),
    )
    print(_as_json(table.reset_index()) if arguments.json else _one_model_report(table))
    if not (table.certified | (table.start_passes & table.right_point)).any():
        raise SolverError("No solver gave a certified solution.")


def _run_suite(arguments: Namespace, options: dict[str, Any], settings: dict[str, Any]) -> None:
    from pyome.studies.benchmark import benchmark_solvers
    from pyome.studies.comparison import read_solvers
    from pyome.studies.comparison_plots import check_destination
    from pyome.studies.suite import problem_suite

    defaults = arguments.model_defaults.items()
    if arguments.nl or any(getattr(arguments, name) != value for name, value in defaults):
        raise ArgumentError("--suite has its own models, so it takes no file, model flag or --nl.")
    if arguments.plot is not None:
        check_destination(arguments.plot)
    solvers = {name: (name, own) for name, own in read_solvers(arguments.solver, options).items()}
    problems = problem_suite(arguments.suite or None)
    results = benchmark_solvers(solvers, problems, out=arguments.out, **settings)
    # In the JSON, a problem's name does not repeat its group.
    runs = results.runs.assign(problem=results.runs.problem.str.partition(": ")[2])
    print(_as_json(runs) if arguments.json else suite_report(results))
    if arguments.plot is not None:
        write_figure(results.plot(), arguments.plot)


def _one_model_report(table: "DataFrame") -> str:
    from pyome._document import printable

    notes = [
        _assistance(table),
        "ms is the solver's median time. score and est. err are in standard errors.",
        "accuracy is the smallest --threshold at which the point counts as right.",
    ]
    if times := [f"{1e3 * t:.1f} ms" for t in table.compile_seconds.dropna().unique()]:
        notes.append(f"Compiling took {' and '.join(times)}.")
    if recovered := list(table.index[table.recovered.fillna(False)]):
        notes.append(f"Multipliers estimated by least squares: {', '.join(recovered)}.")
    notes += [printable(f"{name}: {note}") for name, note in table.note.items() if note]
    shown = table[["status", "certified", *SHOWN, "right_point", "right_multipliers"]]
    shown = shown.rename(columns={"right_point": "point", "right_multipliers": "mult."})
    return _text(shown, 3) + "\n\n" + "\n".join(notes)


def suite_report(results: "Benchmark") -> str:
    """The summary, the problems solved in each group, and a list of the failures."""
    from pyome._document import Table

    runs, summary = results.runs, results.summary()[SUMMARY]
    by_group = runs.pivot_table("solved", "label", "group", "sum")
    by_group = by_group.loc[summary.index, runs.group.unique()]
    parts = [_text(by_group.join(summary), 1)]
    if by_group.shape[1] > MOST_GROUPS:
        parts = [_text(summary, 1), _text(by_group.T, 1, "solved in")]
    parts.append(
        f"{_assistance(runs)}\n"
        f"Counts are of the {runs.problem.nunique()} problems. solved: the solver reached a right"
        " point. refuted: it claimed\nsuccess at a wrong one. certified: fit would accept its"
        " point and its multipliers. Costs are\nshifted geometric means, and errors are maxima"
        " over the solved problems."
    )
    if len(trivial := runs.problem[runs.start_passes].unique()):
        parts.append(f"Not counted as solved, since the start passes: {'; '.join(trivial)}.")
    failed = runs[~runs.solved & ~runs.start_passes].groupby(["problem", "status"], sort=False)
    if failures := [[*key, ", ".join(own.label)] for key, own in failed]:
        parts.append(Table(["not solved", "status", "solvers"], failures, 3).text())
    return "\n\n".join(parts)


def _assistance(table: "DataFrame") -> str:
    if table.assist.all():
        return "Assisted: a few Newton steps chose the scale and the binding constraints."
    return "Unassisted: each solver got the inequalities, a uniform start and no scaling."


def _text(table: "DataFrame", text_columns: int, heading: str = "solver") -> str:
    from pyome._document import Table

    columns = {heading: list(table.index)}
    for name, values in table.items():
        if name in SHOWN:
            title, form = SHOWN[name]
            numbers = values.astype(float) * (1e3 if name == "seconds" else 1)
            columns[title] = ["-" if math.isnan(x) else form.format(x) for x in numbers]
        elif values.dtype.kind == "b":
            columns[name] = list(values.astype(object).map({True: "yes", False: "NO"}).fillna("-"))
        else:
            columns[name] = [str(value) for value in values]
    return Table(list(columns), list(zip(*columns.values(), strict=True)), text_columns).text()


def _as_json(table: "DataFrame") -> str:
    """Every row of the table, with null for a value that is missing or not finite."""
    flat = table.replace([math.inf, -math.inf], math.nan).astype(object)
    rows = flat.where(flat.notna(), None).to_dict("records")
    record = {"format_version": FORMAT_VERSION, "assist": bool(table.assist.all()), "rows": rows}
    return json.dumps(record, indent=2, allow_nan=False)
