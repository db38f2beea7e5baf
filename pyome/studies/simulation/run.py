"""`pyome.simulate`."""

import gzip
import io
import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

import pandas as pd

from pyome._progress import working
from pyome.errors import ArgumentError, import_extra
from pyome.studies.simulation import figures, measures
from pyome.studies.simulation.cells import Cell
from pyome.studies.simulation.folder import Folder
from pyome.studies.simulation.settings import Sizes, choose_cells, fit_settings, whole_number
from pyome.studies.simulation.study import Study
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
    """Run the paper's study of logistic regression in the folder `out`, or resume it there.

    Args:
        n: sample sizes. By default 15, 50 and 200, or all that `data` has.
        p: numbers of predictors, without the intercept. By default 1, 5 and 10, or all of `data`.
        replicates: responses in each cell. By default 10,000, or all that `data` has.
        seed: for drawing the data. By default 0.
        data: the authors' `simulated_data.rda`, to read in place of drawing.
        solver: does the solves of every estimator but NR.
        penalty: τ of ME and ME-penalized. "auto" leaves theirs at 1, and adds ME-auto.
        add: "ME-auto", for a fifth estimator that chooses τ from each data set.
        workers: how many processes. By default one for each core.
        scheduler: the address of a Dask scheduler, whose workers then do the fits.
        progress: whether to show a bar, where there is a terminal or a notebook.

    Returns:
        A result with the DataFrames `summary`, `estimates` and `truth`, which prints as tables.
    """
    if not isinstance(out, str | os.PathLike) or out == "":
        raise ArgumentError(f"out must name a folder, not {out!r}.")
    _check_resources(workers, scheduler)
    fitting = fit_settings(solver, penalty, add)
    cells, design = choose_cells(n, p, replicates, seed, data)
    folder = Folder(out)
    folder.claim(design | fitting)
    cells = folder.keep_cells(cells)
    _fit_missing(folder, cells, fitting, workers, scheduler, progress)
    study = _collect(folder, cells)
    _write_results(folder, study)
    return study


def _check_resources(workers: int | None, scheduler: str | None) -> None:
    """A missing package must show before the fits, and not after them."""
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
    # Cells take turns, which keeps the pace even and the estimate of the time left true.
    chunks.sort(key=lambda chunk: chunk[0])
    every = {folder.chunk_path(cell, index): Job(cell.X, y, **fitting) for index, cell, y in chunks}
    paths = [path for path in every if not path.exists()]
    if not paths:
        return
    jobs = [every[path] for path in paths]
    finished = on_cores(jobs, workers) if scheduler is None else on_cluster(jobs, scheduler)
    with closing(finished), working("Simulating", len(jobs), hidden=not progress) as task:
        for position, fits in finished:
            folder.save_chunk(paths[position], fits)
            task.done += 1


def _collect(folder: Folder, cells: Sequence[Cell]) -> Study:
    fitted = [(cell, folder.fits(cell)) for cell in cells]
    return Study(
        pd.DataFrame([row for pair in fitted for row in measures.summary_rows(*pair)]),
        pd.concat([measures.estimate_rows(*pair) for pair in fitted], ignore_index=True),
        pd.DataFrame(map(measures.truth_row, cells)),
    )


def _write_results(folder: Folder, study: Study) -> None:
    def csv(table: pd.DataFrame) -> bytes:
        return table.to_csv(index=False, lineterminator="\n").encode()

    folder.write(folder.path / "summary.csv", csv(study.summary))
    folder.write(folder.path / "truth.csv", csv(study.truth))
    folder.write(folder.path / "estimates.csv.gz", gzip.compress(csv(study.estimates), 3, mtime=0))
    for number, draw in enumerate((figures.errors_by_size, figures.relative_bias), 1):
        image = io.BytesIO()
        draw(study).savefig(image, format="png", dpi=100)
        folder.write(folder.path / f"figure{number}.png", image.getvalue())
