"""A whole `pyome fit` on Finney's data against the same fit as a statsmodels script."""

import subprocess
import sys
from functools import partial
from pathlib import Path

from timing import duration, header, in_turns, row

FILE = str(Path(__file__).parent.parent / "models" / "data" / "finney.csv")
SCRIPT = """
import sys, numpy as np, pandas as pd, statsmodels.api as sm, statsmodels.formula.api as smf
data = pd.read_csv(sys.argv[1])
model = smf.glm("Y ~ np.log(Volume) + np.log(Rate)", data, family=sm.families.Binomial())
print(model.fit().summary())
"""


def python(*words):
    return partial(subprocess.run, [sys.executable, *words], check=True, capture_output=True)


if __name__ == "__main__":
    ours = python("-m", "pyome", "fit", FILE, "Y ~ log(Volume) + log(Rate)")
    mine, theirs, ratio, *_ = in_turns(ours, python("-c", SCRIPT, FILE), 7)
    header("Whole process", "pyome fit", "statsmodels script", "Ratio")
    row("Finney's data", duration(mine), duration(theirs), f"{ratio:.2g}")
