"""`simulate`: choose the data, fit what the folder still lacks, and write tables and figures."""

import gzip
import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

import pandas as pd

from pyome._progress import working
from pyome._writing import write_figure, write_file
from pyome.errors import ArgumentError, import_extra
from pyome.studies.simulation import figures
from pyome.studies.simulation.design import Cell, Sizes, choose_cells, whole_number
from pyome.studies.simulation.estimators import fit_settings
from pyome.studies.simulation.folder import Folder, save
from pyome.studies.simulation.study import Study, summarize
from pyome.studies.simulation.workers import Job, on_cluster, on_cores


def simulate(
    out: str | os.PathLike[str],
    *,
    n: Sizes = None,
    p: Sizes = None,
    replicates: int | None = None,
    seed: int | None = None,
    data: str | os.PathLike[str] | None = None,
    solver: str = "ipopt",
    penalty: float | str = 1.0,
    add: str | Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Study:
    """Run the paper's simulation study of logistic regression, or resume one that was stopped.

    Parameters
    ----------
    out : path
        A new or empty folder, or the folder of a study with the same settings.
    n : int or list of int, optional
        The sample sizes. By default 15, 50 and 200, or all that `data` has.
    p : int or list of int, optional
        The numbers of predictors, without the intercept. By default 1, 5 and 10, or all that
        `data` has.
    replicates : int, optional
        The number of responses for each n and p. By default 10,000, or all that `data` has.
    seed : int, optional
        The seed for drawing the data. By default 0.
    data : path, optional
        The authors' `simulated_data.rda`, to read in place of drawing data.
    solver : str, default "ipopt"
        The solver of every estimator but NR.
    penalty : float or "auto", default 1
        The τ of ME and ME-penalized. "auto" leaves theirs at 1, and adds ME-auto.
    add : "ME-auto", optional
        Adds a fifth estimator, which chooses τ from each data set.
    workers : int, optional
        The number of processes. By default, one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then do the fits.
    progress : bool, default True
        Whether to show a progress bar in a terminal or a notebook.

    Returns
    -------
    Study
        It holds the DataFrames `summary`, `estimates` and `truth`, and prints as the paper's
        tables. The folder gets the same tables as CSV files, and the paper's two figures.
    """
    folder = Folder(out)
    _check_resources(workers, scheduler)
    fitting = fit_settings(solver, penalty, add)
    cells, design = choose_cells(n, p, replicates, seed, data)
    folder.claim(design | fitting, version=2 if "add" in fitting else 1)
    cells = folder.keep_cells(cells)
    _fit_missing(folder, cells, fitting, workers, scheduler, progress)
    study = summarize([(cell, folder.fits(cell)) for cell in cells])
    _write_results(folder, study)
    return study


def _check_resources(workers: int | None, scheduler: str | None) -> None:
    """Check the workers and the packages now, so that no error waits until after the fits."""
    figures.figure_class()
    if workers is not None:
        whole_number("workers", workers, 1)
    if scheduler is None:
        import_extra("joblib", "simulate", "The simulation")
    elif not isinstance(scheduler, str) or not scheduler.strip():
        raise ArgumentError(f"scheduler must be an address, not {scheduler!r}.")
    elif workers is not None:
        raise ArgumentError(
            "A cluster has its own workers, so give workers or scheduler, not both."
        )
    else:
        import_extra("distributed", "dask", "Running on a cluster")


def _fit_missing(
    folder: Folder,
    cells: Sequence[Cell],
    fitting: Mapping[str, Any],
    workers: int | None,
    scheduler: str | None,
    progress: bool,
) -> None:
    chunks = [(index, cell, y) for cell in cells for index, y in enumerate(cell.chunks())]
    # Cells differ in cost. Interleaving them keeps the estimate of the remaining time accurate.
    chunks.sort(key=lambda chunk: chunk[0])
    every = {folder.chunk_path(cell, index): Job(cell.X, y, **fitting) for index, cell, y in chunks}
    paths = [path for path in every if not path.exists()]
    if not paths:
        return
    jobs = [every[path] for path in paths]
    finished = on_cores(jobs, workers) if scheduler is None else on_cluster(jobs, scheduler)
    with closing(finished), working("Simulating", len(jobs), hidden=not progress) as task:
        for position, fits in finished:
            save(paths[position], fits._asdict())
            task.done += 1


def _write_results(folder: Folder, study: Study) -> None:
    def csv(table: pd.DataFrame) -> bytes:
        return table.to_csv(index=False, lineterminator="\n").encode()

    write_file(folder.path / "summary.csv", csv(study.summary))
    write_file(folder.path / "truth.csv", csv(study.truth))
    write_file(folder.path / "estimates.csv.gz", gzip.compress(csv(study.estimates), 3, mtime=0))
    for number, draw in enumerate((figures.errors_by_size, figures.relative_bias), 1):
        write_figure(draw(study), folder.path / f"figure{number}.png", dpi=100)
