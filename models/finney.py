"""The paper's example 4: logistic regression on Finney's data."""

from pathlib import Path

import pandas as pd

import pyome

data = pd.read_csv(Path(__file__).parent / "data" / "finney.csv")
model = pyome.GLM.from_formula("Y ~ log(Volume) + log(Rate)", data, family="binomial")
fit = model.fit(support=(-10, 10))

print(fit.summary(), fit.probabilities.round(3), sep="\n\n")
