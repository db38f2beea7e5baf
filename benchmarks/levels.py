"""How often the two tests of constraints reject at 5% when all constraints hold as equalities.

That is the null of type A, and the least favourable null of type B.
"""

import sys

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from timing import header, row

import pyome

REPLICATES = 2000
SCENARIOS = {
    # family, rows in each group
    "Binomial, 3 groups of 60": ("binomial", [60, 60, 60]),
    "Poisson, 5 unequal groups": ("poisson", [10, 30, 15, 40, 20]),
    "Gaussian, 4 groups of 30": ("gaussian", [30, 30, 30, 30]),
}


def rejections(family, sizes, seed):
    random, count = np.random.default_rng(seed), sum(sizes)
    x = random.normal(size=count)
    y = {
        "binomial": lambda: random.logistic(size=count) < x / 2,
        "poisson": lambda: random.poisson(np.exp(1 + x / 4)),
        "gaussian": lambda: x + random.normal(size=count),
    }[family]()
    X = pd.get_dummies(np.repeat(range(len(sizes)), sizes), prefix="g", dtype=float).assign(x=x)
    fit = pyome.GLM(y, X, family).fit(constraints=" <= ".join(X.columns[:-1]))
    tests = fit.test_constraints(draws=2000, seed=seed)
    return tests.type_a.pvalue < 0.05, tests.type_b.pvalue < 0.05


if __name__ == "__main__":
    error = np.sqrt(0.05 * 0.95 / REPLICATES)
    header(f"{REPLICATES} data sets (Monte Carlo error {error:.3f})", "Type A", "Type B")
    worst = 0.0
    for name, scenario in SCENARIOS.items():
        runs = Parallel(-1)(delayed(rejections)(*scenario, seed) for seed in range(REPLICATES))
        rates = np.mean(runs, axis=0)
        row(name, *(f"{rate:.3f}" for rate in rates))
        worst = max(worst, *abs(rates - 0.05))
    if worst > 3 * error:
        sys.exit("A rate is more than three Monte Carlo errors from 5%.")
