"""How often the two tests of constraints reject at 5% when all constraints hold as equalities.

That is the null of type A, and the least favourable null of type B.
Usage: python benchmarks/levels.py [REPLICATES [part of a scenario's name ...]]
"""

import sys
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from timing import header, row

import pyome


@dataclass(frozen=True)
class Scenario:
    family: str
    #: The rows in each of the ordered groups.
    sizes: tuple[int, ...]
    cov_type: str = "nonrobust"
    #: The rows in a cluster. They share a random effect, and lie in one group.
    cluster: int = 1
    #: The last group's error standard deviation over the first's.
    spread: float = 1.0
    survey_weights: bool = False
    #: Whether every other row comes from a site with no events.
    empty_site: bool = False
    covariate: bool = True


SCENARIOS = {
    "Binomial, 3 groups of 60": Scenario("binomial", (60, 60, 60)),
    "Poisson, 5 unequal groups": Scenario("poisson", (10, 30, 15, 40, 20)),
    "Poisson, beside a site with no events": Scenario("poisson", (20, 20, 20), empty_site=True),
    "Gaussian, 3 groups of 3": Scenario("gaussian", (3, 3, 3), covariate=False),
    "Gamma, 3 groups of 3": Scenario("gamma", (3, 3, 3), covariate=False),
    "HC0, 3 groups of 5": Scenario("gaussian", (5, 5, 5), "HC0"),
    "HC1, groups of 30, 15 and 8, spread rising threefold": Scenario(
        "gaussian", (30, 15, 8), "HC1", spread=3
    ),
    "HC3, 4 groups of 10, spread rising threefold": Scenario(
        "gaussian", (10, 10, 10, 10), "HC3", spread=3
    ),
    "HC0, binomial with survey weights, 3 groups of 80": Scenario(
        "binomial", (80, 80, 80), "HC0", survey_weights=True
    ),
    "Clusters: 9 of 10 rows, Gaussian": Scenario("gaussian", (30, 30, 30), "cluster", 10),
    "Clusters: 30 of 10 rows, binomial": Scenario("binomial", (100, 100, 100), "cluster", 10),
}


def simulate(scenario, random):
    """A model whose groups are all equal, and each row's cluster."""
    count = sum(scenario.sizes)
    group = np.repeat(range(len(scenario.sizes)), scenario.sizes)
    cluster = np.arange(count) // scenario.cluster
    X = pd.get_dummies(group, prefix="g", dtype=float)
    eta = np.zeros(count)
    if scenario.covariate:
        X["x"] = random.normal(size=count)
        eta += X["x"].to_numpy() / 2
    if scenario.cluster > 1:
        eta += random.normal(size=count)[cluster]
    spread = scenario.spread ** (group / group.max())
    y = {
        "binomial": lambda: random.logistic(size=count) < eta,
        "poisson": lambda: random.poisson(np.exp(1 + eta / 2)),
        "gaussian": lambda: eta + spread * random.normal(size=count),
        "gamma": lambda: random.gamma(4, np.exp(eta)),
    }[scenario.family]()
    if scenario.empty_site:
        X["site"] = np.arange(count) % 2.0
        y = y * (1 - X["site"].to_numpy())
    weights = 1000 * random.lognormal(0, 0.7, count) if scenario.survey_weights else None
    return pyome.GLM(y, X, scenario.family, weights=weights), cluster


def rejections(scenario, seed):
    model, cluster = simulate(scenario, np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pyome.SeparationWarning)
        fit = model.fit(
            constraints=" <= ".join(model.names[: len(scenario.sizes)]),
            cov_type=scenario.cov_type,
            cov_kwds={"groups": cluster} if scenario.cov_type == "cluster" else None,
        )
    tests = fit.test_constraints(draws=2000, seed=seed)
    return tests.type_a.pvalue < 0.05, tests.type_b.pvalue < 0.05


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if sys.argv[1:] else 2000
    error = np.sqrt(0.05 * 0.95 / replicates)
    header(f"{replicates} data sets (Monte Carlo error {error:.3f})", "Type A", "Type B")
    worst = 0.0
    for name, scenario in SCENARIOS.items():
        if not any(part in name for part in sys.argv[2:] or [""]):
            continue
        runs = Parallel(-1)(delayed(rejections)(scenario, seed) for seed in range(replicates))
        rates = np.mean(runs, axis=0)
        row(name, *(f"{rate:.3f}" for rate in rates))
        worst = max(worst, *abs(rates - 0.05))
    if worst > 3 * error:
        sys.exit("A rate is more than three Monte Carlo errors from 5%.")
