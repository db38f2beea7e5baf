"""The small public tables and reference values that tests share."""

import json
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT / "models" / "data"


def load(name):
    return pd.read_csv(DATA / f"{name}.csv")


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())
