"""Weibull lifetimes, of which those beyond the end of the study are censored. Beside SciPy."""

import numpy as np
import pandas as pd
import sympy
from scipy import stats

import pyome

lifetime = 10 * np.random.default_rng(1).weibull(1.5, 200)
data = pd.DataFrame({"time": np.minimum(lifetime, 12), "failed": 1 * (lifetime < 12)})

# A failure contributes its hazard and its survival, and a censored unit its survival alone.
time, failed, shape, scale = sympy.symbols("time failed shape scale")
log_hazard = sympy.log(shape / scale) + (shape - 1) * sympy.log(time / scale)
log_density = failed * log_hazard - (time / scale) ** shape
fit = pyome.Custom(log_density, {shape: (0, None), scale: (0, None)}, data).fit()
print(fit.summary())

censored = stats.CensoredData.right_censored(data["time"], data["failed"] == 0)
their_shape, _, their_scale = stats.weibull_min.fit(censored, floc=0)
both = pd.DataFrame({"pyome": fit.params, "scipy": [their_shape, their_scale]})
print(f"\n{both}")
# SciPy's simplex search stops at about four digits.
np.testing.assert_allclose(both["pyome"], both["scipy"], rtol=1e-4)
