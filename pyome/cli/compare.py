"""`pyome compare`."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from contextlib import closing
from typing import Any

from pyome._progress import counted
from pyome._writing import write_figure
from pyome.cli import model_flags
from pyome.errors import ArgumentError, SolverError, check_choice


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
    add("--no-assist", dest="assist", action="store_false", help=model_flags.NO_ASSIST)
    add("--repeats", type=int, default=5, metavar="N", help="solves to time (default 5)")
    add("--time-limit", type=float, default=30.0, metavar="SECONDS", help="a solve (default 30)")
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
    key, value = model_flags._option(text)
    solver, _, name = key.rpartition(".")
    if not solver:
        raise ArgumentTypeError(f"name the solver too, as in ipopt.max_iter=50, unlike {text!r}")
    return solver, name, value


def run(arguments: Namespace) -> None:
    options: dict[str, dict[str, Any]] = {}
    for solver, name, value in arguments.option:
        options.setdefault(solver, {})[name] = value
    names = ("start", "assist", "repeats", "time_limit")
    settings = {name: getattr(arguments, name) for name in names}
    if arguments.start != "uniform" and not arguments.assist:
        raise ArgumentError("--start auto does not go with --no-assist, whose start is uniform.")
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
    from pyome.studies.standalone import standalone

    if arguments.solver or arguments.option or arguments.plot or arguments.json:
        raise ArgumentError("--solver, --option, --plot and --json do not go with --nl.")
    model = model_flags.build_model(arguments)
    compiled = model.compile("algebraic", **model_flags.formulation_arguments(arguments))
    compiled = compiled if arguments.assist else standalone(compiled)
    write_nl(compiled, arguments.nl, "uniform" if arguments.start == "uniform" else "solution")
    print(f"Wrote {arguments.nl}, and the names of its variables and rows in .col and .row files.")


def _run_one(arguments: Namespace, settings: dict[str, Any]) -> None:
    from pyome.cli.compare_report import as_json, one_model_report
    from pyome.studies.comparison import compare_solvers

    table = compare_solvers(
        model_flags.build_model(arguments),
        arguments.solver,
        plot=arguments.plot,
        **settings,
        **model_flags.formulation_arguments(arguments),
    )
    print(as_json(table) if arguments.json else one_model_report(table))
    if not table.certified.any():
        raise SolverError("No solver gave a certified solution.")


def _run_suite(arguments: Namespace, settings: dict[str, Any]) -> None:
    from pyome.cli.compare_report import as_json, suite_report
    from pyome.studies import comparison_plots, suite
    from pyome.studies.comparison import read_solvers

    defaults = arguments.model_defaults.items()
    if arguments.nl or any(getattr(arguments, name) != value for name, value in defaults):
        raise ArgumentError("--suite has its own models, so it takes no file, model flag or --nl.")
    for group in arguments.suite:
        check_choice("group", group, dict.fromkeys(case.group for case in suite.cases()))
    if arguments.plot is not None:
        comparison_plots.check_destination(arguments.plot)
    chosen = [case for case in suite.cases() if case.group in (arguments.suite or [case.group])]
    names = list(read_solvers(arguments.solver, settings["options"]))
    with closing(counted("Running the suite", chosen)) as cases:
        results = suite.run_suite(cases, names, **settings)
    print(as_json(results) if arguments.json else suite_report(results))
    if arguments.plot is not None:
        costs = {"time": "seconds", "evaluations": "evaluations"}
        ratios = {label: suite.ratios(results, column) for label, column in costs.items()}
        write_figure(comparison_plots.profiles(ratios), arguments.plot)
