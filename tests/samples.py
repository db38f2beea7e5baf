"""The small public tables and reference values that tests share."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import pyome

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT / "models" / "data"


def load(name):
    return pd.read_csv(DATA / f"{name}.csv")


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def regression(data, formula, **arguments):
    return pyome.GLM.from_formula(formula, load(data), **arguments)


def finney(**arguments):
    return regression("finney", "Y ~ log(Volume) + log(Rate)", **arguments)


def endometrial(**arguments):
    return regression("endometrial", "HG ~ NV + PI + EH", **arguments)


def exponents(fit):
    """η in p_k ∝ w_k·exp(η·z_k), read from the two middle points of each support."""
    p, w, z = (table.to_numpy()[:, 3:5] for table in (fit.probabilities, fit.prior, fit.support))
    return (np.diff(np.log(p / w)) / np.diff(z))[:, 0]


def with_ones(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])
