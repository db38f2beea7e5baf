"""Random effects: speed against statsmodels and GPBoost, growth with the groups, and test levels.

Usage: python benchmarks/mixed_models.py [speed | growth | levels [REPLICATES [WORD]]]
With no argument it runs the first two. WORD picks the models of the last whose name holds it.
"""

import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from timing import describe_machine, duration, header, in_turns, row

import pyome

COLUMNS = [f"x{j}" for j in range(1, 10)]
RIGHT_SIDE = " + ".join([*COLUMNS, "(1 | g)"])
#: GPBoost stops early, and for binary data uses Laplace's approximation.
AGREEMENT = {"statsmodels": 1e-4, "GPBoost": 1e-2}


def large_data(groups):
    """About 20 rows to a group, 10 columns with the intercept, and a group variance of 1."""
    random, rows = np.random.default_rng(0), 20 * groups
    data = pd.DataFrame(random.standard_normal((rows, len(COLUMNS))), columns=COLUMNS)
    g = random.integers(0, groups, rows)
    eta = data.to_numpy() @ np.linspace(-0.5, 0.5, len(COLUMNS)) + random.standard_normal(groups)[g]
    binary = 1.0 * (random.random(rows) < expit(eta))
    return data.assign(g=g, gaussian=eta + random.standard_normal(rows), binomial=binary)


def ours(data, family):
    fit = pyome.GLM.from_formula(f"{family} ~ {RIGHT_SIDE}", data, family).fit()
    assert fit.bse.notna().all()
    return fit.params.to_numpy()[: len(COLUMNS) + 1]


def statsmodels(data):
    from statsmodels.formula.api import mixedlm

    model = mixedlm("gaussian ~ " + " + ".join(COLUMNS), data, groups="g")
    return model.fit(reml=False).fe_params.to_numpy()


def gpboost(data, family):
    from gpboost import GPModel

    likelihood = "gaussian" if family == "gaussian" else "bernoulli_logit"
    model = GPModel(group_data=data["g"].to_numpy(), likelihood=likelihood)
    model.fit(y=data[family].to_numpy(), X=np.column_stack([np.ones(len(data)), data[COLUMNS]]))
    return np.ravel(model.get_coef())[: len(COLUMNS) + 1]


def speed():
    data = large_data(5000)
    describe_machine("statsmodels", "gpboost")
    header("Response", "pyome", "MixedLM on Gaussian data", "Ratio", "GPBoost", "Ratio")
    for family in ("gaussian", "binomial"):

        def fit(family=family):
            return ours(data, family)

        mine, peer, ratio, found, theirs = in_turns(fit, lambda: statsmodels(data), 3)
        if family == "gaussian":
            np.testing.assert_allclose(found, theirs, atol=AGREEMENT["statsmodels"])
        _, other, other_ratio, _, theirs = in_turns(fit, lambda f=family: gpboost(data, f), 3)
        np.testing.assert_allclose(found, theirs, atol=AGREEMENT["GPBoost"])
        times = duration(mine), duration(peer), f"{ratio:.3f}", duration(other)
        row(family, *times, f"{other_ratio:.2f}")


def growth():
    header("Response", "Groups", "CPU time", "µs per group", "Peak memory", "kB per group")
    for family in ("gaussian", "binomial"):
        ours(large_data(100), family)
        for groups in (2500, 10_000, 40_000):
            data, began = large_data(groups), time.process_time()
            ours(data, family)
            taken = time.process_time() - began
            tracemalloc.start()
            ours(data, family)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            memory = f"{peak / 1e6:.0f} MB", f"{peak / groups / 1e3:.1f}"
            row(family, f"{groups:,}", duration(taken), f"{1e6 * taken / groups:.0f}", *memory)


#: By name: the family, the method, and whether each group has its own slope in the dose.
SCENARIOS = {
    "Gaussian, ML": ("gaussian", "exact", False),
    "Gaussian, REML": ("gaussian", "reml", False),
    "Gaussian, ML, slopes": ("gaussian", "exact", True),
    "Binary": ("binomial", "exact", False),
    "Poisson": ("poisson", "exact", False),
    "Negative binomial": ("negative_binomial", "exact", False),
    "Ordinal": ("ordinal", "exact", False),
}


def ten_groups(family, slopes, random):
    """Three arms of 4, 3 and 3 groups, with 9 to 18 rows each at three doses. Neither matters."""
    g = np.repeat(np.arange(10), 3 * (3 + np.arange(10) % 4))
    dose, size = np.arange(len(g)) % 3, len(g)
    eta = 0.7 * random.standard_normal(10)[g] + slopes * 0.5 * random.standard_normal(10)[g] * dose
    draws = {
        "gaussian": lambda: eta + random.standard_normal(size),
        "binomial": lambda: 1 * (random.random(size) < expit(eta)),
        "poisson": lambda: random.poisson(np.exp(1 + eta)),
        "negative_binomial": lambda: random.poisson(np.exp(1 + eta) * random.gamma(3, 1 / 3, size)),
        "ordinal": lambda: np.digitize(eta + random.logistic(size=size), [-1, 0, 1]),
    }
    return pd.DataFrame({"g": g, "arm": g % 3, "dose": dose, "y": draws[family]()})


def p_values(family, method, slopes, data):
    """For the arm and for the dose: the summary's p-value, and those of the ordering's tests."""
    dose, effects = ("dose", "1 + dose") if slopes else ("C(dose)", "1")
    formula = f"y ~ C(arm) + {dose} + ({effects} | g)"
    if family == "ordinal":
        model = pyome.Ordinal.from_formula(formula, data)
    else:
        model = pyome.GLM.from_formula(formula, data, family)
    free, found = model.fit(method=method).pvalues, []
    for column, name in [("arm", "C(arm)[T.2]"), ("dose", dose + "[T.2]" * (not slopes))]:
        tests = model.fit(method=method, constraints=f"increasing({column})").test_constraints()
        found += [free[name], tests.type_a.pvalue, tests.type_b.pvalue]
    return found


def levels(replicates=500, word=""):
    tests = [f"{where}: {test}" for where in ("Between", "Within") for test in ("t", "A", "B")]
    header("Rejected at 5%", *tests, "Failed")
    for name, (family, method, slopes) in SCENARIOS.items():
        if word not in name:
            continue
        random, found = np.random.default_rng(0), []
        for _ in range(int(replicates)):
            try:
                found.append(p_values(family, method, slopes, ten_groups(family, slopes, random)))
            except pyome.PyomeError as error:
                print(error, file=sys.stderr)
        rates = (np.array(found) < 0.05).mean(axis=0)
        row(name, *(f"{100 * rate:.1f}" for rate in rates), int(replicates) - len(found))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:2] or ["speed", "growth"]:
        {"speed": speed, "growth": growth, "levels": levels}[part](*sys.argv[2:])
