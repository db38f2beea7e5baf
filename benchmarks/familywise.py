"""The error rates of `compare_levels` and the coverage of `dose_at`, at alpha = 0.05.

The familywise error is how often any true equality is rejected. The coverage of a comparison is how
often all its intervals hold their true values together.
Usage: python benchmarks/familywise.py [REPLICATES [part of a scenario's name ...]]
"""

import sys
import warnings
from functools import partial

import numpy as np
from scipy.special import expit, logit
from timing import header, row

import pyome

ALPHA = 0.05
DOSES = np.array([0.0, 1, 2, 4, 8])


def levels(random, means, size, family="binomial", ordered=False):
    """Whether a true equality was rejected, and whether the differences and ratios were covered."""
    means, groups = np.array(means, float), np.arange(len(means))
    if family == "gaussian":
        data = {"g": np.repeat(groups, size), "y": random.normal(np.repeat(means, size))}
        model = pyome.GLM.from_formula("y ~ C(g)", data, family)
    else:
        data = {"g": groups, "y": random.binomial(size, means)}
        model = pyome.GLM.from_formula("y ~ C(g)", data, trials=size)
    fit = model.fit(constraints="increasing(g)" if ordered else None)
    found = []
    for scale, truth in [("difference", means[1:] - means[0]), ("ratio", means[1:] / means[0])]:
        table = fit.compare_levels("g", control=0, scale=scale, alpha=ALPHA)
        if scale == "difference":
            found.append((table.p_value[truth == 0] <= ALPHA).any())
        found.append(((table.lower <= truth) & (truth <= table.upper)).all())
    return found


def dose(random, intercept, slope, size, formula="dose", constraints=None, **wanted):
    """Whether the interval held the true dose of a logistic curve."""
    data = {"dose": DOSES, "y": random.binomial(size, expit(intercept + slope * DOSES))}
    background = expit(intercept)
    risk = wanted.get("mean") or background + wanted["extra_risk"] * (1 - background)
    fit = pyome.GLM.from_formula(f"y ~ {formula}", data, trials=size).fit(constraints=constraints)
    found = fit.dose_at("dose", alpha=ALPHA, **wanted)
    return [np.nan, found["lower"] <= (logit(risk) - intercept) / slope <= found["upper"], np.nan]


SCENARIOS = {
    "Gaussian, 4 equal groups of 5": partial(levels, means=[5] * 4, size=5, family="gaussian"),
    "Gaussian, ordered, 3 equal and a jump": partial(
        levels, means=[5, 5, 5, 7], size=5, family="gaussian", ordered=True
    ),
    "Binomial, 4 groups of 50 at 5%": partial(levels, means=[0.05] * 4, size=50),
    "Binomial, groups of 20 at 2%, 2%, 30%, 98%": partial(
        levels, means=[0.02, 0.02, 0.3, 0.98], size=20
    ),
    "Binomial, ordered, groups of 20 at 10%, 10%, 10%, 95%": partial(
        levels, means=[0.1, 0.1, 0.1, 0.95], size=20, ordered=True
    ),
    "ED50, 5 doses of 10": partial(dose, intercept=-2.5, slope=0.7, size=10, mean=0.5),
    "Benchmark dose, 5 doses of 20": partial(
        dose, intercept=-3, slope=0.5, size=20, extra_risk=0.1
    ),
    "Benchmark dose, increasing spline, 5 doses of 50": partial(
        dose,
        intercept=-3,
        slope=0.5,
        size=50,
        formula="bs(dose, df=3)",
        constraints="increasing(dose)",
        extra_risk=0.1,
    ),
}


def main(replicates, *chosen):
    warnings.simplefilter("ignore")
    header("Scenario", "Familywise error", "Coverage", "Of ratios", "Refused")
    for name, draw in SCENARIOS.items():
        if chosen and not any(part in name for part in chosen):
            continue
        random, found, refused = np.random.default_rng(0), [], 0
        for _ in range(int(replicates)):
            try:
                found.append(draw(random))
            except pyome.DataError:
                refused += 1
        rates = np.mean(found, axis=0)
        row(name, *("" if np.isnan(rate) else f"{rate:.3f}" for rate in rates), refused)


if __name__ == "__main__":
    main(*sys.argv[1:] or [1000])
