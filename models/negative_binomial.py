"""Negative-binomial regression of warp breaks on wool and tension. Beside statsmodels."""

from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
import sympy
from sympy import log, loggamma

import pyome

table = pd.read_csv(Path(__file__).parent / "data" / "warpbreaks.csv")
data = pd.get_dummies(table, dtype=float)

# The mean is mu, and the variance mu + alpha·mu².
y, wool_B, tension_M, tension_H = sympy.symbols("breaks wool_B tension_M tension_H")
intercept, B, M, H, alpha = sympy.symbols("intercept B M H alpha")
mu = sympy.exp(intercept + B * wool_B + M * tension_M + H * tension_H)
ways = loggamma(y + 1 / alpha) - loggamma(1 / alpha) - loggamma(y + 1)
log_density = ways + y * log(alpha * mu) - (y + 1 / alpha) * log(1 + alpha * mu)

ranges = {intercept: None, B: None, M: None, H: None, alpha: (0, None)}
fit = pyome.Custom(log_density, ranges, data).fit()
print(fit.summary())

model = smf.negativebinomial("breaks ~ wool_B + tension_M + tension_H", data)
theirs = model.fit(model.fit(disp=False, maxiter=200).params, method="newton", disp=False)
both = pd.DataFrame({"pyome": fit.params, "statsmodels": theirs.params.to_numpy()})
both["pyome se"], both["statsmodels se"] = fit.bse, theirs.bse.to_numpy()
print(f"\n{both}")
np.testing.assert_allclose(both["pyome"], both["statsmodels"], rtol=1e-6)
np.testing.assert_allclose(both["pyome se"], both["statsmodels se"], rtol=1e-6)
