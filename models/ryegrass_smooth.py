"""Roots of ryegrass in ferulic acid: a curve that falls with the dose, its test and its picture."""

import tempfile
from pathlib import Path

import pyome

data = pyome.example_data("ryegrass")
fit = pyome.GLM.from_formula("rootl ~ s(conc)", data, "gaussian").fit(
    constraints="decreasing(conc)"
)
print(fit.summary(), fit.test_constraints(), fit.effects("conc", at=[0, 2, 4, 8, 30]), sep="\n\n")

picture = Path(tempfile.gettempdir()) / "ryegrass_smooth.png"
fit.plot_effect("conc").figure.savefig(picture, dpi=120)
print(f"\nThe picture is in {picture}.")
