"""A seeded suite of regressions on which to compare solvers, in ten groups of six.

A problem's seed is its position in the suite, so that new problems must be added at the end.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo
from scipy.special import expit

from pyome.errors import check_choice
from pyome.families import Tweedie
from pyome.models.base import Model
from pyome.models.categorical import Multinomial, Ordinal
from pyome.models.cox import Cox
from pyome.models.glm import GLM

#: A problem's group, its label, a function that builds its model from a seed, and its arguments.
Definition = tuple[str, str, Callable[[int], Any], dict[str, Any]]
#: With so small a penalty, the estimate from separated data is very large, and hard to solve for.
SLIGHT_PENALTY = 1e-3
#: The number of observations in the problems that have a dose.
OBSERVATIONS = 200


def problem_suite(groups: str | Iterable[str] | None = None) -> dict[str, Any]:
    """The built-in problems for `benchmark_solvers`, to which you can add your own.

    Parameters
    ----------
    groups : str or list of str, optional
        Some of "size", "conditioning", "separation", "support", "constraints", "method", "shapes",
        "edges", "nonlinear" and "models". By default, all of them. Each has six problems.

    Returns
    -------
    dict
        By a name such as "size: 200 x 5", a pair of a model and the arguments of its `fit`. In the
        group "nonlinear", the model is a compiled Pyomo model, which `solve` takes.

    Examples
    --------
    >>> import pyome
    >>> problems = pyome.problem_suite("support")
    >>> problems["mine"] = pyome.Poisson([2, 3, 5, 9]), {"support": (1, 20)}
    >>> len(problems)
    7
    """
    definitions = list(_definitions())
    known = list(dict.fromkeys(group for group, *_ in definitions))
    chosen = known if groups is None else [groups]
    if isinstance(groups, Iterable) and not isinstance(groups, str):
        chosen = list(groups)
    for group in chosen:
        check_choice("group", group, known)
    return {
        f"{group}: {label}": (build(seed), arguments)
        for seed, (group, label, build, arguments) in enumerate(definitions)
        if group in chosen
    }


def _definitions() -> Iterator[Definition]:
    for group, label, shape, arguments in _plain_regressions():
        yield group, label, partial(regression, **shape), arguments
    for label, terms, family, text in [
        ("increasing", "C(dose) + x", "binomial", "increasing(dose)"),
        ("umbrella", "C(dose) + x", "binomial", "umbrella(dose, peak=2)"),
        ("concave", "C(dose) + x", "gaussian", "concave(dose)"),
        ("in an interaction", "C(dose) * group", "binomial", "increasing(dose)"),
        ("increasing spline", "bs(x, df=8)", "gaussian", "increasing(x)"),
        ("convex spline", "bs(x, df=12)", "gaussian", "convex(x)"),
    ]:
        build = partial(shaped, terms=terms, family=family)
        yield "shapes", label, build, {"constraints": text}
    for family, link, rows, columns in [
        ("binomial", "log", 30, 2),
        ("poisson", "identity", 30, 2),
        ("binomial", "identity", 40, 3),
        ("poisson", "sqrt", 60, 2),
        ("poisson", "identity", 100, 5),
        ("binomial", "log", 150, 5),
    ]:
        build = partial(on_an_edge, family=family, link=link, rows=rows, columns=columns)
        yield "edges", f"{family}, {link} link, {rows} x {columns}", build, {}
    for label, added in NONLINEAR.items():
        yield "nonlinear", label, partial(_nonlinear, constraints=added), {}
    for kind in ("quasipoisson", "Tweedie", "negative_binomial", "ordinal", "multinomial", "Cox"):
        text = "increasing(dose, category=2)" if kind == "multinomial" else "increasing(dose)"
        yield "models", kind, partial(of_kind, kind=kind), {"constraints": text}


def _plain_regressions() -> Iterator[tuple[str, str, dict[str, Any], dict[str, Any]]]:
    """The group, the label, the arguments of `regression`, and the arguments of the fit."""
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
        rotation = np.linalg.qr(random.standard_normal((columns - 1, columns - 1)))[0]
        latent = latent * np.geomspace(1, 1 / condition, columns - 1) @ rotation
    if family == "binomial":
        y = 1.0 * (random.random(rows) < expit(eta))
    elif family == "poisson":
        y = 1.0 * random.poisson(np.exp(eta))
    else:
        y = random.gamma(4.0, np.exp(eta) / 4)
    return GLM(y, np.column_stack([np.ones(rows), latent]), family, link)


def _dose_data(random: np.random.Generator) -> tuple[pd.DataFrame, Any]:
    """Data with a dose, a number and a group, and a linear predictor that is not quite monotone."""
    dose, x = np.arange(OBSERVATIONS) % 5, random.uniform(0, 1, OBSERVATIONS)
    eta = np.array([0, 0.6, 0.1, 0.9, 0.5])[dose] + x + 0.4 * np.sin(10 * x) - 0.8
    return pd.DataFrame(
        {"dose": dose, "x": x, "group": random.choice(["a", "b"], OBSERVATIONS)}
    ), eta


def shaped(seed: int, terms: str, family: str = "binomial") -> GLM:
    """A regression on the dose data, to be fitted under a shape constraint."""
    random = np.random.default_rng(seed)
    data, eta = _dose_data(random)
    y = (
        random.random(OBSERVATIONS) < expit(eta)
        if family == "binomial"
        else random.normal(eta, 0.3)
    )
    return GLM.from_formula(f"y ~ {terms}", data.assign(y=1.0 * y), family)


def on_an_edge(seed: int, family: str, link: str, rows: int, columns: int) -> GLM:
    """A regression in which some fitted means reach the boundary of the link's range."""
    random = np.random.default_rng(seed)
    X = random.uniform(0, 1, (rows, columns - 1))
    level = X.mean(axis=1)
    level = (level - level.min()) / np.ptp(level)
    if family == "binomial":
        y = random.random(rows) < 0.2 + 1.3 * level
    else:
        y = random.poisson(np.maximum(8 * level - 3, 0))
    return GLM(1.0 * y, np.column_stack([np.ones(rows), X]), family, link)


def of_kind(seed: int, kind: str) -> Model:
    """A model of the dose data that is not a binomial or Gaussian GLM."""
    random = np.random.default_rng(seed)
    data, eta = _dose_data(random)
    formula, mean = "y ~ C(dose) + x", np.exp(eta + 1)
    if kind in ("ordinal", "multinomial"):
        data["y"] = np.digitize(random.logistic(eta), [-0.7, 0.7])
        return (Ordinal if kind == "ordinal" else Multinomial).from_formula(formula, data)
    if kind == "Cox":
        data["y"], data["dead"] = (
            np.ceil(random.exponential(50 / mean)),
            random.random(OBSERVATIONS) < 0.8,
        )
        return Cox.from_formula(formula, data, event="dead", strata="group")
    if kind == "Tweedie":
        amounts = random.gamma(random.poisson(mean / 2), 2.0)
        return GLM.from_formula(formula, data.assign(y=amounts), Tweedie(1.5))
    return GLM.from_formula(formula, data.assign(y=random.poisson(random.gamma(2, mean / 2))), kind)


def _nonlinear(seed: int, constraints: Callable[[Any, list[Any]], list[Any]]) -> Any:
    """A compiled regression with the Pyomo constraints that `constraints(m, slopes)` gives.

    It has the algebraic form, which every solver can take.
    """
    m = regression(seed, falling=True).compile("algebraic")
    m.added = pyo.ConstraintList()
    for constraint in constraints(m, list(m.theta.values())[1:]):
        m.added.add(constraint)
    return m


def _upper_bound(m: Any, b: list[Any]) -> list[Any]:
    m.t = pyo.Var()
    return [*(slope <= m.t for slope in b), m.t <= 0.1]


def _l1_bound(m: Any, b: list[Any]) -> list[Any]:
    m.t = pyo.Var(range(len(b)))
    sides = [sign * slope <= m.t[j] for j, slope in enumerate(b) for sign in (1, -1)]
    return [*sides, sum(m.t.values()) <= 0.7]


#: For slopes b that fall evenly from about 0.7 to −0.7. Each of these binds.
NONLINEAR: dict[str, Callable[[Any, list[Any]], list[Any]]] = {
    "inside a ball": lambda m, b: [sum(slope**2 for slope in b) <= 0.25],
    "exponentials": lambda m, b: [pyo.exp(b[0]) + pyo.exp(-b[-1]) <= 2.5],
    "a product": lambda m, b: [b[0] * b[-1] >= -0.05],
    "on a sphere": lambda m, b: [sum(slope**2 for slope in b) == 4],
    "auxiliary ceiling": _upper_bound,
    "auxiliary budget": _l1_bound,
}
