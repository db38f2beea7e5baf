"""How often each default test rejects at 5% when all groups are equal.

The tests are those of an ordering (types A and B, whose null and least favourable null this is),
the table's p-value for the last group against the first, and the Wald test of all groups. The last
two are those of the fit without constraints. With a robust cov_type, the wild bootstrap is run too.
Usage: python benchmarks/levels.py [REPLICATES [part of a scenario's name ...]]
"""

import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from timing import header, row

import pyome

TESTS = ("Type A", "Type B", "Coefficient", "Joint Wald")
WILD_TESTS, WILD_DRAWS = ("Wild A", "Wild B"), 199


@dataclass(frozen=True)
class Scenario:
    #: A GLM's family, or "ordinal", "multinomial" or "cox".
    model: str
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
    #: The average linear predictor. At −3, about 5% of binomial rows are events.
    intercept: float = 0.0


SCENARIOS = {
    "Binomial, 3 groups of 60": Scenario("binomial", (60, 60, 60)),
    "Binomial, 5% events, 3 groups of 30": Scenario("binomial", (30, 30, 30), intercept=-3),
    "Binomial, 5% events, groups of 10 and 60": Scenario("binomial", (10, 60), intercept=-3),
    "Poisson, 5 unequal groups": Scenario("poisson", (10, 30, 15, 40, 20)),
    "Poisson, beside a site with no events": Scenario("poisson", (20, 20, 20), empty_site=True),
    "Gaussian, 3 groups of 3": Scenario("gaussian", (3, 3, 3), covariate=False),
    "Gamma, 3 groups of 3": Scenario("gamma", (3, 3, 3), covariate=False),
    "Ordinal, groups of 10, 20 and 40": Scenario("ordinal", (10, 20, 40)),
    "Cox, groups of 10, 20 and 40": Scenario("cox", (10, 20, 40)),
    "HC0, 3 groups of 5": Scenario("gaussian", (5, 5, 5), "HC0"),
    "HC1, groups of 30, 15 and 8, spread rising threefold": Scenario(
        "gaussian", (30, 15, 8), "HC1", spread=3
    ),
    "HC3, 4 groups of 10, spread rising threefold": Scenario(
        "gaussian", (10, 10, 10, 10), "HC3", spread=3
    ),
    "HC0, 5% events, 3 groups of 30": Scenario("binomial", (30, 30, 30), "HC0", intercept=-3),
    "HC0, 5% events, groups of 10 and 60": Scenario("binomial", (10, 60), "HC0", intercept=-3),
    "HC0, binomial with survey weights, 3 groups of 80": Scenario(
        "binomial", (80, 80, 80), "HC0", survey_weights=True
    ),
    "HC1, multinomial with survey weights, 3 groups of 80": Scenario(
        "multinomial", (80, 80, 80), "HC1", survey_weights=True
    ),
    "Clusters: 4 against 4, Gaussian": Scenario("gaussian", (40, 40), "cluster", 10),
    "Clusters: 4 against 4, Cox": Scenario("cox", (40, 40), "cluster", 10),
    "Clusters: 10 against 2, Poisson": Scenario("poisson", (100, 20), "cluster", 10),
    "Clusters: 4 against 12, 7% events": Scenario(
        "binomial", (40, 120), "cluster", 10, intercept=-3
    ),
    "Clusters: 3 groups of 3, Gaussian": Scenario("gaussian", (30, 30, 30), "cluster", 10),
    "Clusters: 3 groups of 10, binomial": Scenario("binomial", (100, 100, 100), "cluster", 10),
}


def simulate(scenario, random):
    """A model whose groups are all equal, and each row's cluster."""
    count = sum(scenario.sizes)
    group = np.repeat(range(len(scenario.sizes)), scenario.sizes)
    cluster = np.arange(count) // scenario.cluster
    X = pd.get_dummies(group, prefix="g", dtype=float, drop_first=True)
    eta = np.full(count, float(scenario.intercept))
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
        "ordinal": lambda: np.digitize(eta + random.logistic(size=count), [-1, 0, 1]),
        "multinomial": lambda: (np.outer(eta, range(3)) + random.gumbel(size=(count, 3))).argmax(1),
        "cox": lambda: random.exponential(np.exp(-eta)),
    }[scenario.model]()
    if scenario.empty_site:
        X["site"] = np.arange(count) % 2.0
        y = y * (1 - X["site"].to_numpy())
    weights = 1000 * random.lognormal(0, 0.7, count) if scenario.survey_weights else None
    if scenario.model == "ordinal":
        return pyome.Ordinal(y, X, weights=weights), cluster
    if scenario.model == "cox":
        return pyome.Cox(np.minimum(y, 1), X, y < 1, weights=weights), cluster
    if scenario.model == "multinomial":
        return pyome.Multinomial(y, X.assign(one=1.0), weights), cluster
    return pyome.GLM(y, X.assign(one=1.0), scenario.model, weights=weights), cluster


def pvalues(scenario, seed, wild=False):
    """One for each of TESTS, and of WILD_TESTS if `wild`. A test that is refused gives nan."""
    model, cluster = simulate(scenario, np.random.default_rng(seed))
    groups = list(model.names[: len(scenario.sizes) - 1])
    settings = {
        "cov_type": scenario.cov_type,
        "cov_kwds": {"groups": cluster} if scenario.cov_type == "cluster" else None,
    }
    found = np.full(len(TESTS) + wild * len(WILD_TESTS), np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            free = model.fit(**settings)
            found[2:4] = free.to_frame().p_value[groups[-1]], free.wald_test(groups).pvalue
            fit = model.fit(constraints=" <= ".join(["0", *groups]), **settings)
            tests = fit.test_constraints(draws=2000, seed=seed)
            found[:2] = tests.type_a.pvalue, tests.type_b.pvalue
        except pyome.DataError:
            return found
        if wild:
            with suppress(pyome.ArgumentError):
                tests = fit.test_constraints(bootstrap=WILD_DRAWS, seed=seed)
                found[4:] = tests.type_a.pvalue, tests.type_b.pvalue
    return found


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if sys.argv[1:] else 300
    error = np.sqrt(0.05 * 0.95 / replicates)
    header(
        f"{replicates} data sets (Monte Carlo error {error:.3f})", *TESTS, *WILD_TESTS, "Refused"
    )
    worst = 0.0
    for name, scenario in SCENARIOS.items():
        if any(part in name for part in sys.argv[2:] or [""]):
            wild = scenario.cov_type != "nonrobust"
            runs = np.array([pvalues(scenario, seed, wild) for seed in range(replicates)])
            rates, refused = np.mean(runs <= 0.05, axis=0), np.isnan(runs).any(axis=1).sum()
            row(name, *(f"{rate:.3f}" for rate in rates), *[""] * (2 - 2 * wild), refused)
            worst = max(worst, *rates[:2])
    if worst > 0.05 + 3 * error:
        sys.exit("A test of constraints rejects more than three Monte Carlo errors above 5%.")
