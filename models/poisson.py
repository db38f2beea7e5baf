"""The paper's example 2: the rate of a Poisson sample."""

import pyome

y = [5, 7, 7, 4, 4, 8, 15, 7, 7, 4, 7, 3, 8, 5, 4, 7]
fit = pyome.Poisson(y).fit(points=5)

print(fit.summary(), fit.probabilities.round(3), sep="\n\n")
print(f"\nH = {fit.entropy:.3f}. The paper's probabilities have the same mean, but H = 1.476.")
