"""`pyome fit`, which prints a summary, JSON or the coefficient table.

The flags that add a result to these are in `extras.py`.
"""

import json
import sys
from argparse import ArgumentParser, Namespace
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from pyome.cli import extras, flags
from pyome.errors import ArgumentError
from pyome.partitions.sources import connect, names_many_files

if TYPE_CHECKING:
    from pyome.fit import Fit


def add_parser(subparsers: Any) -> ArgumentParser:
    parser: ArgumentParser = subparsers.add_parser(
        "fit", help="fit a regression to a file", description="Fit a regression to a file."
    )
    flags.add_model_flags(parser)
    flags.add_solver_flags(parser)
    add = parser.add_argument_group("the report").add_argument
    add("--cov-type", choices=["nonrobust", "HC0", "HC1", "HC3", "cluster"], help="standard errors")
    add("--cluster", metavar="COLUMN", help="cluster-robust standard errors, by this column")
    add(
        "--interval",
        choices=["wald", "profile", "constrained"],
        help="by default constrained if an inequality binds, and otherwise wald",
    )
    add("--profile", action="store_true", help="short for --interval profile")
    add("--ratios", action="store_true", help="add odds or rate ratios")
    add("--bootstrap", type=int, metavar="N", help="test the constraints on N simulated data sets")
    add("--seed", type=int, default=0, help="for whatever is simulated (default 0)")
    add("--json", action="store_true", help="print the fit as one JSON object")
    add("--table", choices=["csv", "markdown", "latex"], help="print only the coefficient table")
    add("--style", choices=["plain", "paper"], help="of --table: paper has labels, ratios, notes")
    add("--save", metavar="FILE", help="write the fit, for `pyome predict` and pyome.load")
    add("--no-data", action="store_true", help="with --save, leave every row out of that file")
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="read the Parquet files on this Dask cluster"
    )
    extras.add_flags(parser)
    return parser


def run(arguments: Namespace) -> None:
    _settle_flags(arguments)
    wanted = extras.requested(arguments)
    if arguments.table and (others := ["--json"] * arguments.json + [each.flag for each in wanted]):
        raise ArgumentError(
            f"--table prints the coefficients alone, so it does not go with {others[0]}."
        )
    flags.check_output("--save", arguments.save, arguments.file)
    address = arguments.scheduler
    with nullcontext() if address is None else connect(address, as_default=True):
        _fit_and_print(arguments, wanted)


def _fit_and_print(arguments: Namespace, wanted: list[extras.Extra]) -> None:
    model = flags.build_model(arguments)
    settings = flags.formulation_arguments(arguments) | flags.solver_arguments(arguments)
    settings["cov_type"] = arguments.cov_type
    settings["cov_kwds"] = None if arguments.cluster is None else {"groups": arguments.cluster}
    constraints = settings.pop("constraints")
    fit = model.fit(constraints=constraints, **settings)
    if arguments.save is not None:
        fit._reading_options = flags.reading_options(arguments)
        fit.save(arguments.save, data=not arguments.no_data)
    results = extras.results(extras.Job(fit, model, arguments, settings), wanted)
    if arguments.table:
        _print_table(fit, arguments)
    elif arguments.json:
        _print_json(fit, arguments, results)
    else:
        _print_summary(fit, arguments, results)


def _settle_flags(arguments: Namespace) -> None:
    """Refuse flags that contradict each other, and set those that another flag implies."""
    clustered = arguments.cluster is not None
    arguments.cov_type = arguments.cov_type or ("cluster" if clustered else "nonrobust")
    if clustered != (arguments.cov_type == "cluster"):
        raise ArgumentError("--cluster COLUMN goes with --cov-type cluster, and with no other.")
    if arguments.profile and arguments.interval not in (None, "profile"):
        raise ArgumentError(f"--profile does not go with --interval {arguments.interval}.")
    arguments.interval = "profile" if arguments.profile else arguments.interval
    if arguments.bootstrap == 0:
        raise ArgumentError("--bootstrap takes the number of data sets: at least 19, and best 999.")
    arguments.test_constraints |= arguments.bootstrap is not None
    text_only = arguments.interval == "profile" or arguments.ratios or arguments.test_constraints
    if arguments.json and text_only:
        raise ArgumentError(
            "--profile, --ratios and --test-constraints do not go with --json."
            " Nor do --interval profile and --bootstrap."
        )
    if arguments.no_data and arguments.save is None:
        raise ArgumentError("--no-data has to go with --save.")
    if arguments.scheduler is not None and not names_many_files(arguments.file):
        raise ArgumentError("--scheduler is for a folder or a pattern of Parquet files.")
    if arguments.style and not arguments.table:
        raise ArgumentError("--style has to go with --table csv, markdown or latex.")


def _print_summary(fit: "Fit", arguments: Namespace, results: dict[str, Any]) -> None:
    from pyome.likelihoods.capabilities import Reporting

    parts: list[Any] = [fit.summary(interval=arguments.interval)]
    if arguments.ratios and not Reporting.of(fit._likelihood).shows_ratios:
        parts.append(fit.ratios(method=arguments.interval))
    print(*map(extras.as_text, [*parts, *results.values()]), sep="\n\n")


def _print_json(fit: "Fit", arguments: Namespace, results: dict[str, Any]) -> None:
    from pyome.reporting.export import strict_json, to_json

    record = json.loads(to_json(fit, arguments.interval))
    record |= {key: extras.as_record(result) for key, result in results.items()}
    if arguments.interval == "constrained":
        record["constrained_conf_int"] = record["conf_int"]
    print(strict_json(record))


def _print_table(fit: "Fit", arguments: Namespace) -> None:
    """The summary's notes, such as on dropped rows, go to standard error."""
    from pyome._document import printable
    from pyome.reporting.summary import notes

    write, style = getattr(fit, f"to_{arguments.table}"), arguments.style or "plain"
    sys.stdout.write(write(interval=arguments.interval, ratios=arguments.ratios, style=style))
    for note in notes(fit, arguments.interval):
        print(f"pyome: note: {printable(note)}", file=sys.stderr)
