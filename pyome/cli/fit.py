"""`pyome fit`."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from pyome.cli import model_flags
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
    add("--profile", action="store_true", help="give profile intervals in place of Wald's")
    add("--ratios", action="store_true", help="add odds or rate ratios")
    add("--test-constraints", action="store_true", help="add likelihood-ratio tests of them")
    add("--json", action="store_true", help="print the fit as one JSON object")
    return parser


def run(arguments: Namespace) -> None:
    clustered = arguments.cluster is not None
    cov_type = arguments.cov_type or ("cluster" if clustered else "nonrobust")
    if clustered != (cov_type == "cluster"):
        raise ArgumentError("--cluster COLUMN goes with --cov-type cluster, and with no other.")
    if arguments.json and (arguments.profile or arguments.ratios or arguments.test_constraints):
        raise ArgumentError("--profile, --ratios and --test-constraints do not go with --json.")
    fit = model_flags.build_model(arguments).fit(
        **model_flags.formulation_arguments(arguments),
        **model_flags.solver_arguments(arguments),
        cov_type=cov_type,
        cov_kwds={"groups": arguments.cluster} if clustered else None,
    )
    print(fit.to_json() if arguments.json else _report(fit, arguments))


def _report(fit: "Fit", arguments: Namespace) -> str:
    from pyome._report import Table

    interval = "profile" if arguments.profile else "wald"
    parts = [str(fit.summary(interval=interval))]
    if arguments.ratios and not fit._likelihood.shows_ratios:
        parts.append(Table.of(fit.ratios(method=interval)).text())
    if arguments.test_constraints:
        parts.append(str(fit.test_constraints()))
    return "\n\n".join(parts)
