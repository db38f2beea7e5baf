"""A seeded set of regressions in groups of six, each graded from easy to hard."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from pyome.models.glm import GLM
from pyome.models.model import Model
from pyome.studies import suite_models
from pyome.studies.comparison import compare_solvers

#: The group, the label, what builds the model from a seed, and the arguments of its fit.
Recipe = tuple[str, str, Callable[[int], Model], dict[str, Any]]
#: So small that the estimate of separated data lies far out, which is hard to solve.
SLIGHT_PENALTY = 1e-3


class Case(NamedTuple):
    group: str
    label: str
    build: Callable[[], Model]
    #: Keywords for `fit` and `compare_solvers`.
    arguments: dict[str, Any]

    @property
    def name(self) -> str:
        return f"{self.group}: {self.label}"


def regression(
    seed: int,
    rows: int = 200,
    columns: int = 5,
    family: str = "binomial",
    link: str | None = None,
    condition: float = 1.0,
    signal: float = 1.0,
    falling: bool = False,
) -> GLM:
    """An intercept and Normal columns whose population condition number is `condition`.

    The linear predictor has the standard deviation `signal`. `falling` puts the slopes in order.
    """
    random = np.random.default_rng(seed)
    latent = random.standard_normal((rows, columns - 1))
    slopes = np.linspace(1, -1, columns - 1) if falling else random.standard_normal(columns - 1)
    eta = 0.3 + signal * latent @ slopes / np.linalg.norm(slopes)
    if condition > 1:
        turn = np.linalg.qr(random.standard_normal((columns - 1, columns - 1)))[0]
        latent = latent * np.geomspace(1, 1 / condition, columns - 1) @ turn
    if family == "binomial":
        y = 1.0 * (random.random(rows) < expit(eta))
    elif family == "poisson":
        y = 1.0 * random.poisson(np.exp(eta))
    else:
        y = random.gamma(4.0, np.exp(eta) / 4)
    return GLM(y, np.column_stack([np.ones(rows), latent]), family, link)


def cases() -> list[Case]:
    """A problem's seed is its position, so new ones go last."""
    plain: list[Recipe] = [
        (group, label, partial(regression, **shape), rest)
        for group, label, shape, rest in _recipes()
    ]
    return [
        Case(group, label, partial(build, seed), arguments)
        for seed, (group, label, build, arguments) in enumerate([*plain, *_further_recipes()])
    ]


def _recipes() -> Iterator[tuple[str, str, dict[str, Any], dict[str, Any]]]:
    for rows, columns in [(50, 2), (200, 5), (500, 10), (1000, 20), (2000, 40), (50_000, 25)]:
        yield "size", f"{rows} x {columns}", {"rows": rows, "columns": columns}, {}
    for power in (1, 2, 3, 4, 5, 6):
        yield "conditioning", f"1e{power}", {"condition": 10.0**power}, {}
    for signal in (2, 4, 6, 9, 14, 1000):
        yield "separation", f"signal {signal}", {"rows": 100, "signal": signal}, {}
    for family, low, high in [
        ("binomial", -1.5, 1.5),
        ("binomial", -1000, 1000),
        ("binomial", -5, 30),
        ("poisson", -100, 100),
        ("poisson", -2, 6),
        ("poisson", -5, 30),
    ]:
        yield "support", f"{family} ({low}, {high})", {"family": family}, {"support": (low, high)}
    for count in (1, 2, 4, 8, 12, 20):
        # The slopes fall and the constraints make them rise, so nearly all bind.
        order = [f"x{a} <= x{b}" for a, b in pairwise(range(1, count + 2))]
        shape = {"rows": 400, "columns": count + 2, "falling": True}
        yield "constraints", f"{count} ordered", shape, {"constraints": order}
    yield "method", "probit", {"link": "probit"}, {}
    yield "method", "gamma, log link", {"family": "gamma", "link": "log"}, {}
    yield "method", "penalized", {}, {"method": "penalized"}
    separated = {"rows": 40, "signal": 100}
    yield (
        "method",
        "penalty 0.001, separated",
        separated,
        {"method": "penalized", "penalty": SLIGHT_PENALTY},
    )
    yield "method", "Firth", {}, {"method": "firth"}
    yield "method", "Firth, separated", separated, {"method": "firth"}


def _further_recipes() -> Iterator[Recipe]:
    for label, terms, family, text in [
        ("increasing", "C(dose) + x", "binomial", "increasing(dose)"),
        ("umbrella", "C(dose) + x", "binomial", "umbrella(dose, peak=2)"),
        ("concave", "C(dose) + x", "gaussian", "concave(dose)"),
        ("in an interaction", "C(dose) * group", "binomial", "increasing(dose)"),
        ("increasing spline", "bs(x, df=8)", "gaussian", "increasing(x)"),
        ("convex spline", "bs(x, df=12)", "gaussian", "convex(x)"),
    ]:
        build = partial(suite_models.shaped, terms=terms, family=family)
        yield "shapes", label, build, {"constraints": text}
    for family, link, rows, columns in [
        ("binomial", "log", 30, 2),
        ("poisson", "identity", 30, 2),
        ("binomial", "identity", 40, 3),
        ("poisson", "sqrt", 60, 2),
        ("poisson", "identity", 100, 5),
        ("binomial", "log", 150, 5),
    ]:
        build = partial(
            suite_models.on_an_edge, family=family, link=link, rows=rows, columns=columns
        )
        yield "edges", f"{family}, {link} link, {rows} x {columns}", build, {}
    for label, added in suite_models.NONLINEAR.items():
        yield "nonlinear", label, partial(_with_rows, rows=added), {}
    for kind in ("quasipoisson", "Tweedie", "negative_binomial", "ordinal", "multinomial", "Cox"):
        text = "increasing(dose, category=2)" if kind == "multinomial" else "increasing(dose)"
        yield "models", kind, partial(suite_models.of_kind, kind=kind), {"constraints": text}


def _with_rows(seed: int, rows: Callable[..., list[Any]]) -> Model:
    return suite_models.WithRows(regression(seed, falling=True), rows)


def run_suite(chosen: Iterable[Case], solvers: list[str], **settings: Any) -> pd.DataFrame:
    """The rows of `compare_solvers`, indexed by group, problem and solver."""
    tables = {
        (case.group, case.label): compare_solvers(
            case.build(), solvers, **case.arguments, **settings
        )
        for case in chosen
    }
    return pd.concat(tables, names=["group", "problem"])


def ratios(results: pd.DataFrame, cost: str) -> pd.DataFrame:
    """Dolan and Moré's r: each cost over the least on that problem, and inf for a failure.

    A solver that never reports this cost has no column.
    """
    costs = results[cost].astype(float).unstack("solver", sort=False)
    certified = results.certified.unstack("solver", sort=False)
    costs = costs.dropna(axis=1, how="all").where(certified)
    return costs.div(costs.min(axis=1), axis=0).fillna(np.inf)


def summarize(results: pd.DataFrame) -> pd.DataFrame:
    """For each solver, the problems certified by group, and medians and maxima over those."""
    solvers = results.index.unique("solver")
    counts = results.certified.groupby(["solver", "group"]).sum().unstack("group")
    counts = counts[results.index.unique("group")]
    solved = results[results.certified].groupby("solver")
    claimed = results.status.isin(["optimal", "acceptable"]) & ~results.certified
    summary = counts.assign(
        certified=counts.sum(axis=1),
        refuted=claimed.groupby("solver").sum(),
        **solved[["iterations", "evaluations", "seconds"]].median().astype(float),
        **solved[["estimate_error", "multiplier_error"]].max(),
    )
    return summary.loc[solvers].rename_axis(columns=None)
