"""Survival with lung cancer: does a worse ECOG score raise the hazard, if age cannot lower it?"""

from pathlib import Path

import pandas as pd

import pyome

data = pd.read_csv(Path(__file__).parent / "data" / "lung.csv")
model = pyome.Cox.from_formula("time ~ age + C(ecog)", data, event="dead", strata="sex")
fit = model.fit(constraints=["increasing(age)", "increasing(ecog)"])
men = pd.DataFrame({"age": 60, "sex": 1, "ecog": [0, 1, 2]}, ["ECOG 0", "ECOG 1", "ECOG 2"])

print(fit.summary(), fit.test_constraints(only="increasing(ecog)"), sep="\n\n")
print(fit.test_proportional_hazards(), fit.survival(men, [180, 365]), sep="\n\n")
