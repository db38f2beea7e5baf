"""The seeded data of the suite's shapes, edges, nonlinear constraints and further models."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo
from scipy.special import expit

from pyome.families import Tweedie
from pyome.fit import Fit, solve
from pyome.models.cox import Cox
from pyome.models.glm import GLM
from pyome.models.model import Model
from pyome.models.multinomial import Multinomial
from pyome.models.ordinal import Ordinal

ROWS = 200


def _table(random: np.random.Generator) -> tuple[pd.DataFrame, Any]:
    """A dose, a number and a group, and a predictor that rises with the first two, but in waves."""
    dose, x = np.arange(ROWS) % 5, random.uniform(0, 1, ROWS)
    eta = np.array([0, 0.6, 0.1, 0.9, 0.5])[dose] + x + 0.4 * np.sin(10 * x) - 0.8
    return pd.DataFrame({"dose": dose, "x": x, "group": random.choice(["a", "b"], ROWS)}), eta


def shaped(seed: int, terms: str, family: str = "binomial") -> GLM:
    random = np.random.default_rng(seed)
    data, eta = _table(random)
    y = random.random(ROWS) < expit(eta) if family == "binomial" else random.normal(eta, 0.3)
    return GLM.from_formula(f"y ~ {terms}", data.assign(y=1.0 * y), family)


def on_an_edge(seed: int, family: str, link: str, rows: int, columns: int) -> GLM:
    """Means that reach the end of the link's range, over a part of the columns' range."""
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
    random = np.random.default_rng(seed)
    data, eta = _table(random)
    formula, mean = "y ~ C(dose) + x", np.exp(eta + 1)
    if kind in ("ordinal", "multinomial"):
        data["y"] = np.digitize(random.logistic(eta), [-0.7, 0.7])
        return (Ordinal if kind == "ordinal" else Multinomial).from_formula(formula, data)
    if kind == "Cox":
        data["y"], data["dead"] = np.ceil(random.exponential(50 / mean)), random.random(ROWS) < 0.8
        return Cox.from_formula(formula, data, event="dead", strata="group")
    if kind == "Tweedie":
        amounts = random.gamma(random.poisson(mean / 2), 2.0)
        return GLM.from_formula(formula, data.assign(y=amounts), Tweedie(1.5))
    return GLM.from_formula(formula, data.assign(y=random.poisson(random.gamma(2, mean / 2))), kind)


class WithRows(Model):
    """A model with constraints that only Pyomo can state. `rows(m, slopes)` gives them."""

    def __init__(self, model: Model, rows: Callable[[Any, list[Any]], list[Any]]) -> None:
        super().__init__(model._likelihood)
        self._rows = rows

    def compile(self, *form: Any, **arguments: Any) -> Any:
        m = super().compile(*form, **arguments)
        m.rows = pyo.ConstraintList()
        for row in self._rows(m, list(m.theta.values())[1:]):
            m.rows.add(row)
        return m

    def fit(self, *solver: Any, **arguments: Any) -> Fit:
        return solve(self.compile(), *solver, **arguments)


def _ceiling(m: Any, b: list[Any]) -> list[Any]:
    m.t = pyo.Var()
    return [*(slope <= m.t for slope in b), m.t <= 0.1]


def _budget(m: Any, b: list[Any]) -> list[Any]:
    m.t = pyo.Var(range(len(b)))
    sides = [sign * slope <= m.t[j] for j, slope in enumerate(b) for sign in (1, -1)]
    return [*sides, sum(m.t.values()) <= 0.7]


#: For slopes b that fall evenly from about 0.7 to −0.7. Each of these binds.
NONLINEAR: dict[str, Callable[[Any, list[Any]], list[Any]]] = {
    "inside a ball": lambda m, b: [sum(slope**2 for slope in b) <= 0.25],
    "exponentials": lambda m, b: [pyo.exp(b[0]) + pyo.exp(-b[-1]) <= 2.5],
    "a product": lambda m, b: [b[0] * b[-1] >= -0.05],
    "on a sphere": lambda m, b: [sum(slope**2 for slope in b) == 4],
    "auxiliary ceiling": _ceiling,
    "auxiliary budget": _budget,
}
