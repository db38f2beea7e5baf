"""A Cauchy sample whose score has several roots. Entropy's favourite is not the estimate.

Every root meets the constraint U = 0. Entropy is largest for the root nearest the centre of the
support, whatever its likelihood, so "maximize H subject to U = 0" is not enough here.
"""

import numpy as np
import pandas as pd
import sympy
from scipy import optimize, special, stats

import pyome

sample = np.array([-6.3, -6.0, -5.5, 3.9, 5.2])
support = np.linspace(-8, 8, 7)


def score(location):
    return np.sum(2 * (sample - location) / (1 + (sample - location) ** 2))


def entropy(location):
    """The most that a distribution on the support can have, with this mean."""
    tilt = optimize.brentq(lambda eta: special.softmax(eta * support) @ support - location, -9, 9)
    return stats.entropy(special.softmax(tilt * support))


grid = np.linspace(sample.min(), sample.max(), 1000)
signs = np.sign([score(location) for location in grid])
crossings = np.flatnonzero(np.diff(signs))
roots = pd.DataFrame({"root": [optimize.brentq(score, *grid[i : i + 2]) for i in crossings]})
roots["kind"] = np.where(signs[crossings] > 0, "maximum", "minimum")
roots["log-likelihood"] = [stats.cauchy.logpdf(sample, root).sum() for root in roots["root"]]
roots["entropy"] = roots["root"].map(entropy)
favourite, best = (roots.loc[roots[column].idxmax()] for column in ("entropy", "log-likelihood"))
print(roots.to_string(index=False))
print(f"\nEntropy favours {favourite['root']:.4f}, a {favourite['kind']} of the likelihood.")

y, location = sympy.symbols("y location")
model = pyome.Custom(-sympy.log(sympy.pi * (1 + (y - location) ** 2)), {location: None}, sample)
fit = model.fit(support=support)
print(f"pyome starts from the highest peak, and gives {fit.params['location']:.4f}.")
np.testing.assert_allclose(fit.params["location"], best["root"], rtol=1e-8)

try:
    uniform = model.fit(support=support, start="uniform")
except pyome.SolverError as error:
    print(f"\nFrom uniform probabilities the solver finds another root, which is refused:\n{error}")
else:
    np.testing.assert_allclose(uniform.params["location"], best["root"], rtol=1e-8)
    print("From uniform probabilities, the solver reaches the same root.")
