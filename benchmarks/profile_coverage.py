"""How often the 95% band of `effects(method="profile")` holds the truth, and how long it is.

Coverage is measured at the levels where a profile covers worst: the ends of a flat run, and groups
with few events. The length is that of the whole band, as a share of the "constrained" band's.
Usage: python benchmarks/profile_coverage.py [REPLICATES [part of a design's name ...]]
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import expit
from timing import header, row

import pyome

#: The whole band is compared in this many of the data sets.
LENGTH_REPLICATES = 20


class Design(NamedTuple):
    family: str
    #: The true mean of each group.
    means: np.ndarray
    #: The rows of a Gaussian group, whose errors are standard Normal, or a binomial group's trials.
    size: int
    #: The groups whose coverage is measured.
    checked: list[int]


DESIGNS = {
    "Gaussian, 12 equal groups": Design("gaussian", np.zeros(12), 8, [0, 11]),
    "Gaussian, 12 equal, then 2 far higher": Design(
        "gaussian", np.repeat([0.0, 3.0], [12, 2]), 4, [11]
    ),
    "Gaussian, 5 rising by 4 standard errors": Design("gaussian", 2.0 * np.arange(5), 4, [0, 2]),
    "Binomial, 6 groups of 20 at 0.3": Design("binomial", np.full(6, 0.3), 20, [0, 5]),
    "Binomial, 6 groups of 20 at 0.03": Design("binomial", np.full(6, 0.03), 20, [0, 5]),
    "Binomial, 8 groups of 40, logits −6 to 6": Design(
        "binomial", expit(np.linspace(-6, 6, 8)), 40, [0, 1, 2, 3]
    ),
}


def fits(design, replicates):
    random, groups = np.random.default_rng(0), np.arange(len(design.means))
    for _ in range(replicates):
        if design.family == "gaussian":
            g = np.repeat(groups, design.size)
            data, trials = {"g": g, "y": random.normal(design.means[g])}, None
        else:
            events = random.binomial(design.size, design.means)
            data, trials = {"g": groups, "y": events, "n": np.full(len(groups), design.size)}, "n"
        model = pyome.GLM.from_formula("y ~ C(g)", data, design.family, trials=trials)
        yield model.fit(constraints="increasing(g)")


def measure(design, replicates):
    """The worst coverage among the checked groups, and the relative length."""
    truth, covered, lengths = design.means[design.checked], [], []
    for count, fit in enumerate(fits(design, replicates)):
        band = fit.effects("g", at=design.checked, method="profile")
        covered.append((band.lower <= truth) & (truth <= band.upper))
        if count < LENGTH_REPLICATES:
            bands = [fit.effects("g", method=method) for method in ("profile", "constrained")]
            lengths.append([(each.upper - each.lower).mean() for each in bands])
    profile, constrained = np.mean(lengths, axis=0)
    return np.mean(covered, axis=0).min(), profile / constrained


if __name__ == "__main__":
    warnings.simplefilter("ignore", pyome.SeparationWarning)
    replicates, wanted = int(sys.argv[1]) if sys.argv[1:] else 400, sys.argv[2:]
    header("Design", "Worst coverage", "Length")
    for name, design in DESIGNS.items():
        if not wanted or any(part in name for part in wanted):
            coverage, length = measure(design, replicates)
            row(name, f"{coverage:.3f}", f"{length:.2f}")
