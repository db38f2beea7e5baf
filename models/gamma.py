"""The paper's example 3: the shape and rate of a Gamma sample."""

import pyome

y = [0.09, 0.35, 0.98, 0.20, 0.44, 0.13, 0.25, 0.48, 0.09]
y += [0.45, 0.03, 0.06, 0.18, 0.26, 0.79, 0.36, 0.26]
fit = pyome.Gamma(y).fit(support={"shape": (0, 4.47), "rate": (0, 7.64)}, points=5)

print(fit.summary(), fit.probabilities.round(3), sep="\n\n")
