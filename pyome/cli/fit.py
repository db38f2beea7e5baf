"""`pyome fit`."""

import sys
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from pyome.cli import fit_extras, model_flags
from pyome.cli.destinations import check_output
from pyome.cli.table_flags import reading_options
from pyome.errors import ArgumentError

if TYPE_CHECKING:
    from pyome.fit import Fit


def add_parser(subparsers: Any) -> ArgumentParser:
    parser: ArgumentParser = subparsers.add_parser(
        "fit", help="fit a regression to a file", description="Fit a regression to a file."
    )
    model_flags.add_model_flags(parser)
    model_flags.add_solver_flags(parser)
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
    add("--test-constraints", action="store_true", help="add likelihood-ratio tests of them")
    add("--bootstrap", type=int, metavar="N", help="the same tests, from N simulated data sets")
    add("--seed", type=int, default=0, help="for whatever is simulated (default 0)")
    add("--json", action="store_true", help="print the fit as one JSON object")
    add("--table", choices=["csv", "markdown", "latex"], help="print only the coefficient table")
    add("--save", metavar="FILE", help="write the fit, for `pyome predict` and pyome.load")
    fit_extras.add_flags(parser)
    return parser


def run(arguments: Namespace) -> None:
    clustered = arguments.cluster is not None
    cov_type = arguments.cov_type or ("cluster" if clustered else "nonrobust")
    if clustered != (cov_type == "cluster"):
        raise ArgumentError("--cluster COLUMN goes with --cov-type cluster, and with no other.")
    if arguments.profile and arguments.interval not in (None, "profile"):
        raise ArgumentError(f"--profile does not go with --interval {arguments.interval}.")
    interval = "profile" if arguments.profile else arguments.interval
    if arguments.bootstrap == 0:
        raise ArgumentError("--bootstrap takes the number of data sets: at least 19, and best 999.")
    arguments.test_constraints |= arguments.bootstrap is not None
    if arguments.json and (interval == "profile" or arguments.ratios or arguments.test_constraints):
        raise ArgumentError(
            "--profile, --ratios and --test-constraints do not go with --json."
            " Nor do --interval profile and --bootstrap."
        )
    _check_table(arguments)
    check_output("--save", arguments.save, arguments.file)
    fit_extras.check_flags(arguments)
    model = model_flags.build_model(arguments)
    settings = {
        **model_flags.formulation_arguments(arguments),
        **model_flags.solver_arguments(arguments),
        "cov_type": cov_type,
        "cov_kwds": {"groups": arguments.cluster} if clustered else None,
    }
    fit = model.fit(**settings)
    if arguments.save is not None:
        fit._reading_options = reading_options(arguments)
        fit.save(arguments.save)
    if arguments.table is not None:
        _print_table(fit, interval, arguments)
        return
    extras = fit_extras.extras(model, fit, settings, arguments)
    if not arguments.json:
        print(
            _report(fit, interval, arguments), *map(fit_extras.as_text, extras.values()), sep="\n\n"
        )
        return
    if interval == "constrained":
        extras["constrained_conf_int"] = fit.conf_int(method=interval).to_dict("index")
    print(fit_extras.as_json(fit, interval, extras))


def _check_table(arguments: Namespace) -> None:
    others = ("json", "bootstrap", "test_constraints", "effects", "goric", "wald_test", "lr_test")
    for flag in others if arguments.table else ():
        if getattr(arguments, flag):
            raise ArgumentError(
                "--table prints the coefficients alone, so it does not go with"
                f" --{flag.replace('_', '-')}."
            )


def _print_table(fit: "Fit", interval: str | None, arguments: Namespace) -> None:
    """The summary's notes, such as on dropped rows, go to standard error."""
    from pyome._report import printable
    from pyome.reporting.summary import notes

    write = getattr(fit, f"to_{arguments.table}")
    sys.stdout.write(write(interval=interval, ratios=arguments.ratios))
    for note in notes(fit, interval):
        print(f"pyome: note: {printable(note)}", file=sys.stderr)


def _report(fit: "Fit", interval: str | None, arguments: Namespace) -> str:
    from pyome._report import Table

    parts = [str(fit.summary(interval=interval))]
    if arguments.ratios and not fit._likelihood.shows_ratios:
        parts.append(Table.of(fit.ratios(method=interval)).text())
    if arguments.test_constraints:
        tests = fit.test_constraints(seed=arguments.seed, bootstrap=arguments.bootstrap or 0)
        parts.append(str(tests))
    return "\n\n".join(parts)
