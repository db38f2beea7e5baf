"""A logistic regression with 20 columns over Parquet files: time, memory, passes and traffic.

python benchmarks/partitions.py [ROWS [REPEATS]]

The time is compared with dask-glm's Newton method on ROWS rows (10,000,000 by default), with two
worker processes. Memory is measured on twice as many rows. The files take 340 bytes for each of
ROWS, in the folder that TMPDIR names.
"""

import multiprocessing
import re
import sys
import tempfile
import time
from pathlib import Path

import cloudpickle
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster, wait
from scipy.special import expit
from timing import describe_machine, duration, header, row, verdict

import pyome

FILE_ROWS = 250_000
REPEATS = int(sys.argv[2]) if sys.argv[2:] else 3
NAMES = [f"x{j}" for j in range(20)]
FORMULA = "y ~ " + " + ".join(NAMES)
SLOPES = np.random.default_rng(0).normal(0, len(NAMES) ** -0.5, len(NAMES))
#: The true slopes break this by a little, so it binds.
CONSTRAINT = f"x0 - x1 <= {SLOPES[0] - SLOPES[1] - 0.01}"


def write_files(folder, count):
    files = [str(Path(folder, f"part{k:04}.parquet")) for k in range(count)]
    for k, file in enumerate(files):
        random = np.random.default_rng(k + 1)
        X = random.standard_normal((len(NAMES), FILE_ROWS)).T
        y = 1.0 * (random.random(FILE_ROWS) < expit(X @ SLOPES - 1))
        pd.DataFrame(X, columns=NAMES).assign(y=y).to_parquet(file, use_dictionary=False)
    return files


def by_pyome(rows, constraints=None):
    fit = pyome.GLM.from_formula(FORMULA, rows).fit(constraints=constraints)
    assert fit.bse.notna().all()
    return fit


def read_arrays(file):
    rows = pd.read_parquet(file)
    return np.column_stack([np.ones(len(rows)), rows[NAMES]]), rows["y"].to_numpy()


def arrays(files, persist=True):
    """What dask-glm takes. Unless they are persisted, it reads the files again at each step."""
    parts = [dask.delayed(read_arrays, nout=2)(file) for file in files]
    X = da.concatenate([da.from_delayed(X, (FILE_ROWS, len(NAMES) + 1), float) for X, _ in parts])
    y = da.concatenate([da.from_delayed(y, (FILE_ROWS,), float) for _, y in parts])
    if persist:
        X, y = dask.persist(X, y)
        wait([X, y])
    return X, y


def timed(work, *arguments):
    began = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - began, result


def compare(label, ours, theirs):
    """The medians of runs that take turns. dask-glm gives no standard errors, and pyome does."""
    runs = [(timed(ours), timed(theirs)) for _ in range(REPEATS)]
    times = np.array([[each[0] for each in run] for run in runs])
    (_, fit), (_, estimates) = runs[-1]
    gap = abs(fit.params.to_numpy() - np.asarray(estimates)).max()
    cells = map(duration, np.median(times, axis=0))
    row(label, *cells, *verdict(np.median(times[:, 0] / times[:, 1]), 0.6), f"{gap:.0e}")


def side_by_side(files):
    from dask_glm.algorithms import newton  # Its imports must not count in pyome's memory.

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        # The workers import what they need.
        by_pyome(dd.read_parquet(files[:2])), newton(*arrays(files[:2]))
        header(f"{len(files) * FILE_ROWS:,} rows", "pyome", "dask-glm", "Ratio", "Target", "Gap")
        rows = dd.read_parquet(files)
        for label, persist in [("neither holds the rows", False), ("dask-glm holds them", True)]:
            compare(label, lambda: by_pyome(rows), lambda p=persist: newton(*arrays(files, p)))
        wait(held := rows.persist())
        X, y = arrays(files)
        compare("both hold them, after loading", lambda: by_pyome(held), lambda: newton(X, y))


def in_one_process(files):
    """The seconds, peak bytes, passes and bytes by task of a constrained fit on two threads."""
    with dask.config.set(num_workers=2):
        seconds, fit = timed(by_pyome, dd.read_parquet(files), CONSTRAINT)
    assert fit.constraints["binds"].all() or len(files) < 8
    likelihood, point = fit._likelihood, fit._estimate.point
    sent = (likelihood.parts, point), likelihood.evaluate(point)
    # Unlike getrusage, this does not count the peak of the process that started this one.
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return seconds, peak, likelihood.partitions.passes, [len(cloudpickle.dumps(x)) for x in sent]


def memory(files):
    header("Rows", "Time", "Passes", "Peak memory", "Bytes to a partition", "Bytes back")
    for some in (files[: len(files) // 4], files):
        with multiprocessing.get_context("spawn").Pool(1) as fresh:
            seconds, peak, passes, traffic = fresh.apply(in_one_process, [some])
        rows = f"{len(some) * FILE_ROWS:,}"
        row(rows, duration(seconds), passes, f"{peak / 1e9:.2f} GB", *traffic)


if __name__ == "__main__":
    count = max(int(sys.argv[1] if sys.argv[1:] else 10_000_000) // FILE_ROWS, 2)
    describe_machine("dask", "dask-glm", "pyarrow")
    with tempfile.TemporaryDirectory() as folder:
        files = write_files(folder, 2 * count)
        memory(files)
        side_by_side(files[:count])
