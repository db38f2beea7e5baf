"""The risk of oesophageal cancer, constrained to rise with age, alcohol and tobacco."""

from pathlib import Path

import pandas as pd

import pyome

data = pd.read_csv(Path(__file__).parent / "data" / "esoph.csv")
for column in ("alcgp", "tobgp"):
    # Labels such as "a0-39" and "b40-79" start with a letter, so that they sort from low to high.
    data[column] = pd.Categorical(data[column], ordered=True)
model = pyome.GLM.from_formula("ncases ~ agegp + alcgp + tobgp", data, "binomial", trials="n")
fit = model.fit(constraints=["increasing(agegp)", "increasing(alcgp)", "increasing(tobgp)"])

print(fit.summary(), fit.test_constraints(), sep="\n\n")
