"""The paper's example 1: the mean of a Normal sample with known variance."""

import pyome

y = [2.61, 4.18, 3.40, 3.73, 3.63, 2.41, 3.76, 3.93, 4.66, 1.59, 4.51, 2.77]
fit = pyome.Normal(y, sigma=1.0).fit()

print(fit.summary(), fit.probabilities.round(3), sep="\n\n")
print(f"\nlambda = {fit.multipliers.score['mu']:.6f}. The paper's grid search gave -0.024.")
