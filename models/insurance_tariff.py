"""A tariff in which claims rise with the engine's size, in capped steps, and fall with age.

It is fitted to three districts, and scored on the fourth beside the tariff with no constraints.
"""

from pathlib import Path

import pandas as pd

import pyome

data = pd.read_csv(Path(__file__).parent / "data" / "insurance.csv")
held_out = data.District == "d3"
rules = ["increasing(Group, max_step=0.2)", "decreasing(Age)"]
model = pyome.GLM.from_formula(
    "Claims ~ Group + Age", data[~held_out], "poisson", exposure="Holders"
)
capped, free = model.fit(constraints=rules), model.fit()

print(capped.relativities().round(3), capped.test_terms(), sep="\n\n")
print(capped.test_constraints(only=rules[0]), capped.effects("Age", exposure=1), sep="\n\n")
for name, fit in {"with": capped, "without": free}.items():
    print(f"Held-out mean deviance {name} the constraints: {fit.score(data[held_out]):.3f}")
