"""Reaction times that rise with the days of sleep deprivation, in repeated measures."""

import numpy as np
from statsmodels.formula.api import mixedlm

import pyome

sleep = pyome.example_data("sleepstudy")

# A straight line, with an intercept and a slope for each subject, beside statsmodels.
line = pyome.GLM.from_formula("Reaction ~ Days + (1 + Days | Subject)", sleep, "gaussian")
fit = line.fit(method="reml")
print(fit.summary())
theirs = mixedlm("Reaction ~ Days", sleep, groups="Subject", re_formula="Days").fit()
np.testing.assert_allclose(fit.group_covariance, theirs.cov_re, rtol=1e-3)

# No line is assumed here: only that the mean never falls from one day to the next.
days = pyome.GLM.from_formula("Reaction ~ C(Days) + (1 + Days | Subject)", sleep, "gaussian")
rising = days.fit(method="reml", constraints="increasing(Days)")
print(f"\n{rising.effects('Days').round(1)}\n\n{rising.test_constraints()}")

# Subject 308 was fitted, and subject 1 is new.
predicted = fit.predict({"Days": [9, 9], "Subject": [308, 1]}, interval=True)
print(f"\n{predicted.round(1)}\nThese are {predicted.attrs['groups']}.")
