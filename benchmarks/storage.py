"""Three ways to store the tariff's columns, timed on one Newton step's Xv, Xᵀv and XᵀWX.

python benchmarks/storage.py
"""

import subprocess
import sys
import time
from importlib.metadata import files

import numpy as np
import tabmat
from tariff import FACTORS, FORMULA, LEVELS_60, LEVELS_400, ROWS, tariff
from threadpoolctl import threadpool_limits
from timing import duration, header, row

from pyome.data.build import design_from_formula
from pyome.matrix.sparse import from_sparse

IMPORT = "import time, pyome; pyome.GLM; import formulaic; t = time.process_time(); import tabmat"


def least_cpu(work):
    times = []
    for _ in range(9):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return duration(min(times))


def measure(levels):
    data = tariff(ROWS, levels)
    coded = design_from_formula(FORMULA, data, binary=False).X
    sparse = from_sparse(coded.sparse())
    table = data[["density", *FACTORS]].assign(Intercept=1.0)
    peer = tabmat.from_pandas(table, drop_first=True)
    v, w = np.ones(coded.shape[1]), np.random.default_rng(0).random(ROWS)
    row(
        sum(levels),
        least_cpu(lambda: (coded.matvec(v), coded.rmatvec(w), coded.gram(w))),
        least_cpu(lambda: (sparse.matvec(v), sparse.rmatvec(w), sparse.gram(w))),
        least_cpu(lambda: (peer.matvec(v), peer.transpose_matvec(w), peer.sandwich(w))),
    )


if __name__ == "__main__":
    header("Levels", "Codes and bincount", "SciPy's CSR", "tabmat")
    with threadpool_limits(1):
        measure(LEVELS_60)
        measure(LEVELS_400)
    timed = [sys.executable, "-c", f"{IMPORT}; print(time.process_time() - t)"]
    size = sum(file.locate().stat().st_size for file in files("tabmat")) / 1e6
    seconds = float(subprocess.check_output(timed))
    print(f"\ntabmat adds {duration(seconds)} of importing, and {size:.0f} MB.")
