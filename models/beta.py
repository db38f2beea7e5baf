"""A Beta sample beside SciPy, and a Beta regression beside statsmodels."""

import numpy as np
import pandas as pd
import sympy
from scipy import special, stats
from statsmodels.othermod.betareg import BetaModel

import pyome

y, x, a, b, intercept, slope, precision = sympy.symbols("y x a b intercept slope precision")
log_density = (a - 1) * sympy.log(y) + (b - 1) * sympy.log(1 - y) - sympy.log(sympy.beta(a, b))
random = np.random.default_rng(2)

shares = random.beta(2, 5, 150)
fit = pyome.Custom(log_density, {a: (0, None), b: (0, None)}, shares).fit()
both = pd.DataFrame({"pyome": fit.params, "scipy": stats.beta.fit(shares, floc=0, fscale=1)[:2]})
print(both)
np.testing.assert_allclose(both["pyome"], both["scipy"], rtol=1e-6)

data = pd.DataFrame({"x": random.normal(size=150)})
true_mean = special.expit(-0.5 + 0.8 * data["x"])
data["y"] = random.beta(12 * true_mean, 12 * (1 - true_mean))

# The same density, with a logistic mean a/(a + b) and the precision a + b.
mean = 1 / (1 + sympy.exp(-intercept - slope * x))
regression = log_density.subs({a: mean * precision, b: (1 - mean) * precision})
fit = pyome.Custom(regression, {intercept: None, slope: None, precision: (0, None)}, data).fit()
print(f"\n{fit.summary()}")

theirs = BetaModel.from_formula("y ~ x", data).fit(method="newton", disp=False).params.tolist()
both = pd.DataFrame({"pyome": fit.params, "statsmodels": [*theirs[:2], np.exp(theirs[2])]})
print(f"\n{both}")
np.testing.assert_allclose(both["pyome"], both["statsmodels"], rtol=1e-6)
