"""`pyome solvers`, which lists the solvers and their versions."""

from argparse import ArgumentParser, Namespace
from typing import Any


def add_parser(subparsers: Any) -> ArgumentParser:
    parser: ArgumentParser = subparsers.add_parser(
        "solvers",
        help="list the solvers and their versions",
        description="List the solvers, with the version of each or the command that installs it.",
    )
    return parser


def run(arguments: Namespace) -> None:
    from pyome._document import Table
    from pyome.solvers.registry import catalogue

    rows = [
        [name, method, f"missing. In a clone, run: {install}" if version is None else version]
        for name, method, version, install in catalogue()
    ]
    print(Table(["solver", "method", "version"], rows, text_columns=3).text())
    print("\npyomo:NAME runs any other solver that Pyomo's SolverFactory knows.")
