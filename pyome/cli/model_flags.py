"""Flags that commands share: which model to build, and how to formulate and solve it."""

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from pyome._progress import working
from pyome.cli.model_choice import MODELS, chosen_model
from pyome.cli.table_flags import add_table_flags, read_from_flags
from pyome.errors import ArgumentError

if TYPE_CHECKING:
    from pyome.models.model import Model

NO_ASSIST = "give the solver the inequalities, a uniform start and no scaling"


def add_model_flags(parser: ArgumentParser) -> None:
    add_table_flags(parser)
    parser.add_argument("formula", help='such as "y ~ log(x) + group". It runs as Python code')
    add = parser.add_argument_group("the model").add_argument
    add("--model", type=str.lower, choices=MODELS, help="the kind of regression (default glm)")
    add(
        "--family",
        help="of a GLM: binomial (the default), gaussian, poisson, gamma, inverse_gaussian,"
        " negative_binomial, quasipoisson, quasibinomial or tweedie",
    )
    add("--nb-alpha", type=float, metavar="ALPHA", help="holds the negative binomial's alpha fixed")
    add("--power", type=float, help="of the mean in the Tweedie variance, such as 1.5")
    add("--link", help="identity, log, logit, probit, cloglog, inverse, inverse_squared or sqrt")
    add(
        "--weights",
        metavar="COLUMN",
        help="prior weights, or counts of an ordinal or multinomial row",
    )
    add("--freq-weights", metavar="COLUMN", help="how many identical rows a GLM's row stands for")
    add("--exposure", metavar="COLUMN", help="multiplies the mean, under the log link")
    add("--offset", metavar="COLUMN", help="added to the linear predictor")
    add("--trials", metavar="COLUMN", help="or a number; the response then counts successes")
    add(
        "--event",
        metavar="COLUMN",
        help='of a Cox model: 1 for the event and 0 for a censored time, or as in "status == 2"',
    )
    add("--strata", action="append", metavar="COLUMN", help="of a Cox model (repeatable)")
    add("--ties", choices=["efron", "breslow"], help="of a Cox model (default efron)")
    add(
        "--error-support",
        type=float,
        nargs="+",
        metavar="V",
        help="of GME: its points, its two ends, or C for -C 0 C (default 3 standard deviations)",
    )
    add("--error-prior", type=float, nargs="+", metavar="U", help="a weight for each of those")
    add(
        "--no-check-rank",
        action="store_true",
        help="allow collinear columns, which equality constraints or a penalty must then settle",
    )
    add(
        "--constraint",
        action="append",
        metavar="TEXT",
        help='such as "a >= b" or "increasing(dose)" (repeatable)',
    )
    add = parser.add_argument_group("the entropy problem").add_argument
    add("--method", default="auto", choices=["auto", "exact", "penalized", "firth", "median"])
    add(
        "--penalty",
        type=penalty,
        default=1.0,
        metavar="TAU",
        help="of a penalized fit: a number (default 1), or auto to choose it from the data",
    )
    add("--support", type=float, nargs=2, metavar=("LOW", "HIGH"), help="for every parameter")
    add("--points", type=int, default=7, metavar="K", help="points in each support (default 7)")
    add("--prior", type=float, nargs="+", metavar="W", help="a weight for each of the K points")


def penalty(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise ArgumentTypeError(f"give a positive number or auto, not {text!r}") from None


def add_solver_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the solver").add_argument
    add("--solver", default="ipopt", metavar="NAME", help="one that `pyome solvers` lists")
    add(
        "--option",
        action="append",
        default=[],
        type=_option,
        metavar="NAME=VALUE",
        help="passed to the solver (repeatable)",
    )
    add("--start", default="auto", choices=["auto", "uniform"])
    add("--no-assist", dest="assist", action="store_false", help=NO_ASSIST)


def build_model(arguments: Namespace) -> "Model":
    kind, given = chosen_model(arguments)
    with working("Reading the file"):
        data, trials = read_from_flags(arguments, arguments.formula), given.get("trials")
    if trials is not None and trials not in data and trials.isdecimal():
        given["trials"] = int(trials)
    if arguments.no_check_rank:
        given["check_rank"] = False
    formula = arguments.formula
    if cluster := getattr(arguments, "cluster", None):
        from pyome.data.syntax import leaving_out

        formula = leaving_out(formula, cluster)
    return kind.from_formula(formula, data, **given)


def formulation_arguments(arguments: Namespace) -> dict[str, Any]:
    """Keywords for `fit`, `compile` and `compare_solvers`."""
    from pyome.formulation.supports import MAX_POINTS

    support, points, prior = arguments.support, arguments.points, arguments.prior
    if support and not -math.inf < support[0] < support[1] < math.inf:
        raise ArgumentError("--support takes a finite low end, and then a higher one.")
    if not 2 <= points <= MAX_POINTS:
        raise ArgumentError(f"--points must be from 2 to {MAX_POINTS}.")
    if prior and (len(prior) != points or not all(0 < weight < math.inf for weight in prior)):
        raise ArgumentError(f"--prior takes a positive weight for each of the {points} points.")
    names = ("support", "points", "prior", "method", "penalty")
    return {name: getattr(arguments, name) for name in names} | {
        "constraints": arguments.constraint
    }


def solver_arguments(arguments: Namespace) -> dict[str, Any]:
    chosen = {name: getattr(arguments, name) for name in ("solver", "start", "assist")}
    return chosen | {"options": dict(arguments.option)}


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"write it as NAME=VALUE, not {text!r}")
    for number in (int, float):
        with suppress(ValueError):
            return name, number(value)
    return name, {"True": True, "False": False}.get(value, value)
