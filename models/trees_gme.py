"""Timber volume by generalized maximum entropy, with a column that repeats another."""

from pathlib import Path

import pandas as pd

import pyome

data = pd.read_csv(Path(__file__).parent / "data" / "trees.csv")
data["Metres"] = 0.3048 * data["Height"]
model = pyome.GME.from_formula("Volume ~ Girth + Height + Metres", data, error_support=15)
fit = model.fit(support={"Girth": (0, 10), "Height": (0, 1), "Metres": (0, 3)})

print(fit.summary(), fit.error_probabilities.tail(3), sep="\n\n")
