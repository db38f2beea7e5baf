"""Smooth terms: speed against pyGAM, the coverage of bands, and the level of tests of a shape.

Usage: python benchmarks/smooths.py [speed | coverage [REPLICATES] | levels [REPLICATES [WORD]]]
With no argument it runs the first. WORD picks the designs whose name holds it. pyGAM asks for an
older SciPy than pyome does, and works with ours, so install it with
`pip install --no-deps pygam progressbar2 python-utils`.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from timing import describe_machine, duration, header, in_turns, row

import pyome

ROWS = 100_000
#: The two fits differ in their knots and their smoothness, so their probabilities agree to this.
AGREEMENT = 0.02
DOSES = np.array([0, 0.1, 1, 3, 10, 100])
CURVES = {
    "line": lambda u: u,
    "root": np.sqrt,
    "sigmoid": lambda u: expit(14 * (u - 0.5)),
    "threshold": lambda u: np.maximum(u - 0.6, 0) / 0.4,
}
#: By name, the model, the number of rows, and whether x takes only the `DOSES`.
DESIGNS = {
    "Gaussian, 60": ("gaussian", 60, False),
    "Gaussian, 24 at 6 doses": ("gaussian", 24, True),
    "Poisson, 150": ("poisson", 150, False),
    "binary, 100": ("binomial", 100, False),
    "binary, 400": ("binomial", 400, False),
    "binary, 120 at 6 doses": ("binomial", 120, True),
    "ordinal, 150": ("ordinal", 150, False),
    "Cox, 100": ("cox", 100, False),
}


def drawn(random, design, curve):
    """A model of simulated data, and its true linear predictor. The curve is in the doses' rank."""
    family, rows, at_doses = design
    x = u = random.uniform(size=rows)
    if at_doses:
        x, u = np.resize(DOSES, rows), np.resize(np.linspace(0, 1, len(DOSES)), rows)
    eta = curve(u)
    if family == "cox":
        data = {"x": x, "y": random.exponential(np.exp(-eta)), "e": random.random(rows) < 0.8}
        return pyome.Cox.from_formula("y ~ s(x)", data, event="e"), eta
    if family == "ordinal":
        y = np.digitize(eta + random.logistic(size=rows), [-1, 0, 1])
        return pyome.Ordinal.from_formula("y ~ s(x)", {"x": x, "y": y}), eta
    if family == "binomial":
        eta = eta - 1
        y = random.binomial(1, expit(eta))
    else:
        y = random.poisson(np.exp(eta)) if family == "poisson" else random.normal(eta)
    return pyome.GLM.from_formula("y ~ s(x)", {"x": x, "y": y}, family), eta


def speed():
    from pygam import LogisticGAM, s

    random = np.random.default_rng(0)
    x = random.uniform(size=ROWS)
    data = pd.DataFrame({"x": x, "y": random.binomial(1, expit(3 * CURVES["sigmoid"](x) - 1.5))})
    grid = np.linspace(0.01, 0.99, 99)

    def ours():
        fit = pyome.GLM.from_formula("y ~ s(x)", data).fit(constraints="increasing(x)")
        return fit.predict({"x": grid}).to_numpy()

    def theirs():
        model = LogisticGAM(s(0, n_splines=12, constraints="monotonic_inc"))
        return model.gridsearch(x[:, None], data["y"], progress=False).predict_proba(grid[:, None])

    describe_machine("pyome", "pygam")
    mine, peer, ratio, found, expected = in_turns(ours, theirs, 3)
    apart = abs(found - expected).max()
    assert apart < AGREEMENT, apart
    header("Rows", "pyome", "pyGAM's grid search", "Ratio", "Largest difference in probability")
    row(f"{ROWS:,}", duration(mine), duration(peer), f"{ratio:.3f}", f"{apart:.4f}")


def coverage(replicates=200):
    """The share of the rows whose true linear predictor is within its 95% limits."""
    random = np.random.default_rng(0)
    header("Design", *CURVES)
    for name, design in DESIGNS.items():
        if design[0] in ("ordinal", "cox"):
            continue  # Their linear predictor has no intercept to compare.
        shares = np.zeros(len(CURVES))
        for k, curve in enumerate(CURVES.values()):
            for _ in range(int(replicates)):
                model, eta = drawn(random, design, lambda u, curve=curve: 2 * curve(u))
                band = model.fit(constraints="increasing(x)").predict(which="link", interval=True)
                shares[k] += np.mean((band["lower"] <= eta) & (eta <= band["upper"]))
        row(name, *(f"{share / int(replicates):.3f}" for share in shares))


def levels(replicates=1000, word=""):
    """How often each test rejects a flat curve at 5%, which is the worst case for both."""
    header("Design", "Type A", "Type B", "Refused")
    for name, design in DESIGNS.items():
        if word not in name:
            continue
        random, found = np.random.default_rng(0), []
        for seed in range(int(replicates)):
            fit = drawn(random, design, np.zeros_like)[0].fit(constraints="increasing(x)")
            try:
                tests = fit.test_constraints(draws=500, seed=seed)
            except pyome.ArgumentError:
                continue
            found.append((tests.type_a.pvalue, tests.type_b.pvalue))
        shares = (np.reshape(found, (-1, 2)) <= 0.05).sum(axis=0) / max(len(found), 1)
        row(name, *(f"{share:.3f}" for share in shares), int(replicates) - len(found))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    task, *arguments = sys.argv[1:] or ["speed"]
    {"speed": speed, "coverage": coverage, "levels": levels}[task](*arguments)
