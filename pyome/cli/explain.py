"""`pyome explain`, which writes a fit's explanation as text, LaTeX or one HTML page."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from pyome._writing import write_file
from pyome.cli import flags
from pyome.errors import ArgumentError


def add_parser(subparsers: Any) -> ArgumentParser:
    parser: ArgumentParser = subparsers.add_parser(
        "explain",
        help="walk through a fit, from the likelihood to the multipliers",
        description="Fit a regression to a file, and explain each step with the fit's numbers.",
    )
    flags.add_model_flags(parser)
    flags.add_solver_flags(parser)
    group = parser.add_argument_group("the explanation")
    group.add_argument(
        "--show", action="append", metavar="NAME", help="a parameter for the tables (repeatable)"
    )
    add = group.add_mutually_exclusive_group().add_argument
    add("--html", type=Path, metavar="FILE", help="write one offline page with sliders and plots")
    add("--latex", action="store_true", help="print a LaTeX document")
    return parser


def run(arguments: Namespace) -> None:
    page = arguments.html
    if page and page.exists() and Path(arguments.file).exists() and page.samefile(arguments.file):
        raise ArgumentError(f"--html would overwrite the data in {page}. Name another file.")
    fit = flags.build_model(arguments).fit(
        **flags.formulation_arguments(arguments), **flags.solver_arguments(arguments)
    )
    explanation = fit.explain(arguments.show)
    if page:
        write_file(page, explanation.html())
        print(f"Wrote {page}")
    else:
        print(explanation.latex() if arguments.latex else explanation)
