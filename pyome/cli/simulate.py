"""`pyome simulate`, which passes its flags to `pyome.simulate` and prints the study."""

from argparse import ArgumentParser, Namespace
from typing import Any

from pyome.cli.flags import penalty
from pyome.errors import SolverError

STUDY = ("n", "p", "replicates", "seed", "data", "solver", "penalty", "add")
PASSED_ON = (*STUDY, "workers", "scheduler")


def add_parser(subparsers: Any) -> ArgumentParser:
    parser: ArgumentParser = subparsers.add_parser(
        "simulate",
        help="run the paper's simulation study",
        description="Compare four estimators of a logistic regression, as in the paper's section 3."
        " To resume a run that was stopped, repeat its command.",
    )
    parser.add_argument("--out", required=True, metavar="DIR", help="a new or empty folder")
    add = parser.add_argument_group("the study").add_argument
    sizes: dict[str, Any] = {"type": int, "nargs": "+", "action": "extend"}
    add("--n", **sizes, help="sample sizes (default 15 50 200)")
    add("--p", **sizes, help="numbers of predictors (default 1 5 10)")
    add("--replicates", type=int, metavar="Q", help="responses in each cell (default 10000)")
    add("--seed", type=int, help="for drawing the data (default 0)")
    add("--data", metavar="FILE.rda", help="read the authors' data sets, and draw none")
    add("--solver", default="ipopt", metavar="NAME", help="for NRF and ME (default ipopt)")
    add(
        "--penalty",
        type=penalty,
        default=1.0,
        metavar="TAU",
        help="of ME and ME-penalized (default 1); auto is the same as --add ME-auto",
    )
    add("--add", choices=["ME-auto"], help="a fifth estimator, which chooses its own penalty")
    add = parser.add_argument_group("where it runs, which changes no result").add_argument
    add("--workers", type=int, metavar="COUNT", help="processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    return parser


def run(arguments: Namespace) -> None:
    from pyome._document import printable
    from pyome.studies.simulation.run import simulate

    study = simulate(arguments.out, **{name: getattr(arguments, name) for name in PASSED_ON})
    print(study)
    print(f"\nThe summary, every estimate and both figures are in {printable(arguments.out)}")
    if failed := study.summary.failed.sum():
        raise SolverError(f"{failed} of the fits failed. The tables count them.")
