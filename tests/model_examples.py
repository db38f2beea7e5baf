"""A small data set for every model, on which the conformance suite runs.

A family or a method joins by being registered. Any other model class adds an entry to EXAMPLES.
"""

from functools import partial

import numpy as np
from samples import with_ones

import pyome
from pyome.families import FAMILIES, get_family

ROWS = 40


def columns(rows=ROWS):
    return np.random.default_rng(0).uniform(-1, 1, (rows, 2))


def glm(family, link, take=slice(None), weights=None):
    """`take` picks and repeats rows. Every link can fit these responses inside its range."""
    random, trials = np.random.default_rng(1), None
    y = 1 + random.poisson(2 * random.gamma(1.5, size=ROWS))
    if get_family(family, link).counts_successes:
        trials = random.integers(6, 10, ROWS)
        y, trials = random.binomial(trials - 2, 0.4) + 1, trials[take]
    X, offset = with_ones(*columns().T), random.uniform(0, 0.002, ROWS)
    return pyome.GLM(y[take], X[take], family, link, weights, offset[take], trials)


def ordinal(link, take=slice(None), weights=None):
    random = np.random.default_rng(3)
    y, offset = random.integers(0, 4, ROWS), random.uniform(0, 0.2, ROWS)
    return pyome.Ordinal(y[take], columns()[take], link, weights, offset[take])


def multinomial(take=slice(None), weights=None):
    y = np.random.default_rng(4).choice(["bus", "car", "train"], ROWS)
    return pyome.Multinomial(y[take], with_ones(*columns().T)[take], weights)


def cox(ties, take=slice(None), weights=None, delayed=False):
    random = np.random.default_rng(5)
    time, event = random.integers(1, 15, ROWS), random.random(ROWS) < 0.8
    strata, offset = np.arange(ROWS) % 2, random.uniform(0, 0.2, ROWS)
    entry = random.integers(0, time)[take] if delayed else None
    # Under Efron's rule, a repeated row is a tie, and so differs from a case weight.
    counts = {"freq_weights" if ties == "efron" else "weights": weights}
    rows = (time[take], columns()[take], event[take], strata[take])
    return pyome.Cox(*rows, ties, offset=offset[take], entry=entry, **counts)


def mixed(family, effects="1", take=slice(None), weights=None):
    """Five groups, whose variances are all well inside their range."""
    random, g, x = np.random.default_rng(7), np.arange(ROWS) % 5, columns()[:, 0]
    eta = np.array([-1.2, -0.5, 0.1, 0.6, 1.3])[g] + x
    y = {
        "gaussian": eta + np.array([2, -2, 0, 3, -1])[g] * x + random.normal(0, 0.5, ROWS),
        "binomial": random.binomial(4, 1 / (1 + np.exp(-eta))),
        "poisson": random.poisson(np.exp(1 + eta)),
        "negative_binomial": random.poisson(np.exp(1.5 + eta) * random.gamma(2, 0.5, ROWS)),
        "ordinal": np.digitize(1.5 * eta + random.logistic(size=ROWS), [-1, 1]),
    }[family]
    formula, data = f"y ~ x + ({effects} | g)", {"y": y[take], "x": x[take], "g": g[take]}
    if family == "ordinal":
        return pyome.Ordinal.from_formula(formula, data, weights=weights)
    trials = 4 if family == "binomial" else None
    return pyome.GLM.from_formula(formula, data, family, trials=trials, freq_weights=weights)


def gme():
    y = np.random.default_rng(6).normal(size=ROWS)
    return pyome.GME(y, with_ones(*columns().T), [-4, -1, 0, 5], [1, 2, 3, 1])


def custom():
    import sympy

    y, mu, s = sympy.symbols("y mu s")
    density = -(y - mu) / s - sympy.log(s) - 2 * sympy.log(1 + sympy.exp(-(y - mu) / s))
    return pyome.Custom(density, {mu: (None, None), s: (0, None)}, VALUES)


COUNTS, VALUES = np.array([0, 3, 1, 4, 2]), np.array([0.3, 1.9, 0.8, 4.1, 1.2])
#: Each builds its model from the arguments `take` and `weights`.
REGRESSIONS = {
    f"{name}-{link}": partial(glm, name, link)
    for name, family in FAMILIES.items()
    for link in family.links
}
REGRESSIONS |= {
    f"ordinal-{link}": partial(ordinal, link) for link in ("logit", "probit", "cloglog")
}
REGRESSIONS["negative_binomial-fixed"] = partial(glm, pyome.families.NegativeBinomial(0.7), None)
REGRESSIONS |= {
    f"tweedie-{power}": partial(glm, pyome.families.Tweedie(power), None) for power in (1.4, 2, 2.5)
}
REGRESSIONS |= {
    f"mixed-{family}": partial(mixed, family)
    for family in ("binomial", "poisson", "negative_binomial", "ordinal")
}
REGRESSIONS["mixed-gaussian"] = partial(mixed, "gaussian", "1 + x")
REGRESSIONS["multinomial"] = multinomial
REGRESSIONS |= {f"cox-{ties}": partial(cox, ties) for ties in ("breslow", "efron")}
REGRESSIONS["cox-entry"] = partial(cox, "efron", delayed=True)
EXAMPLES = REGRESSIONS | {
    # Half the rows, since its algebraic form is slow to build.
    "mixed-negative_binomial": partial(mixed, "negative_binomial", take=slice(20)),
    "normal sample": lambda: pyome.Normal(VALUES),
    "gamma sample": lambda: pyome.Gamma(VALUES),
    "poisson sample": lambda: pyome.Poisson(COUNTS),
    "binomial sample": lambda: pyome.Binomial(COUNTS, 4),
    "custom": custom,
    "gme": gme,
    "estimates": lambda: pyome.Estimates({"a": 1.0, "b": -20.0}, [[0.04, 0.3], [0.3, 9.0]]),
}
