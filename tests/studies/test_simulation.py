import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import rdata
from samples import ROOT

import pyome
from pyome.solvers import registry
from pyome.studies.simulation import figures, workers
from pyome.studies.simulation.design import choose_cells, draw_cell
from pyome.studies.simulation.folder import Folder

FORMAT_1 = ROOT / "tests" / "studies" / "simulation_format_1"
SMALL = {"n": [12, 20], "p": 1, "replicates": 6, "seed": 3, "workers": 1}


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.fixture
def stored(tmp_path):
    """A study in format 1 that was stopped after the first of its two chunks."""
    return shutil.copytree(FORMAT_1, tmp_path / "study")


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("study")


@pytest.fixture(scope="module")
def study(out):
    return pyome.simulate(out, **SMALL)


def test_a_small_study_and_its_files(study, out):
    summary = pd.read_csv(out / "summary.csv")
    pd.testing.assert_frame_equal(summary, study.summary)
    estimates = pd.read_csv(out / "estimates.csv.gz")
    assert len(estimates) == 2 * 6 * 4
    both = estimates.merge(pd.read_csv(out / "truth.csv"), on=["n", "p"])
    squares = ((both.beta0_x - both.beta0_y) ** 2 + (both.beta1_x - both.beta1_y) ** 2) / 2
    mse = squares.groupby([both.n, both.estimator], sort=False).mean()
    assert summary.mse.to_numpy() == pytest.approx(mse.to_numpy())
    assert f"{summary.mse.iloc[-1]:.3f}" in repr(study)
    assert "No fit failed" in study._repr_html_()
    for number in (1, 2):
        assert (out / f"figure{number}.png").read_bytes().startswith(b"\x89PNG")
    drawn = figures.errors_by_size(study).axes[-1].get_lines()[1]
    assert list(drawn.get_ydata()) == list(study.summary.query("estimator == 'NRF'").mse)


def test_a_runaway_baseline_is_labelled_and_does_not_flatten_the_others(study):
    summary = study.summary.assign(mse=study.summary.mse.where(study.summary.index > 0, 4e26))
    axes = figures.errors_by_size(replace(study, summary=summary)).axes[-1]
    assert "↑ 4e+26" in [text.get_text() for text in axes.texts]
    assert axes.get_ylim()[1] < 1e6


def test_format_1_opens_and_resumes(stored, study, monkeypatch):
    fitted, fit = [], workers.fit_responses
    monkeypatch.setattr(
        workers, "fit_responses", lambda X, *rest: fitted.append(X) or fit(X, *rest)
    )
    resumed = pyome.simulate(stored, **SMALL)
    assert [len(X) for X in fitted] == [20]
    pd.testing.assert_frame_equal(resumed.summary, study.summary, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 4}, "seed is 3 there and 4 here"),
        ({"replicates": 7}, "replicates is 6"),
        ({"n": 12}, "cells is"),
        ({"penalty": 2}, "penalty is 1.0"),
        ({"solver": "slsqp"}, "solver is ipopt"),
    ],
)
def test_other_settings_are_refused(stored, change, named):
    with pytest.raises(pyome.ArgumentError, match=named):
        pyome.simulate(stored, **SMALL | change)
    assert contents(stored) == contents(FORMAT_1)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("notes.txt", "mine", "not empty"),
        ("manifest.json", "[]", "not empty"),
        ("manifest.json", "{", "not empty"),
        ("manifest.json", '{"format": "pyome simulation", "format_version": 2}', "format 2"),
    ],
)
def test_other_folders_are_left_alone(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(pyome.ArgumentError, match=message):
        pyome.simulate(tmp_path, **SMALL)
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]


def test_a_damaged_chunk_is_named(stored):
    (chunk,) = (stored / "chunks").iterdir()
    chunk.write_bytes(chunk.read_bytes()[:200])
    with pytest.raises(pyome.DataError, match=f"{chunk.name} is damaged"):
        pyome.simulate(stored, **SMALL)


def test_of_rival_runs_one_gets_the_folder(tmp_path):
    def claim(seed):
        try:
            Folder(tmp_path).claim({"seed": seed})
        except pyome.ArgumentError as error:
            assert "other settings" in str(error)
            return None
        return seed

    with ThreadPoolExecutor(8) as pool:
        winners = set(pool.map(claim, range(8))) - {None}
    assert winners == {json.loads((tmp_path / "manifest.json").read_text())["settings"]["seed"]}


def test_failed_fits_are_counted_and_shown(tmp_path, monkeypatch):
    def refuse(program, options):
        raise pyome.SolverError("Out of order.")

    monkeypatch.setattr(registry, "_SOLVERS", dict(registry._SOLVERS))
    pyome.register_solver("broken", refuse)
    study = pyome.simulate(tmp_path / "one", **SMALL, solver="broken")
    assert study.summary.failed.tolist() == [0, 6, 6, 6] * 2
    ours = study.summary[study.summary.estimator != "NR"]
    assert (ours.nonconvergence_rate == 1).all() and ours.mse.isna().all()
    assert len(study.estimates) == 48
    assert "Failed fits: 36" in repr(study) and "Out of order" in repr(study)
    with pytest.raises(pyome.SolverError, match="needs workers=1"):
        pyome.simulate(tmp_path / "two", **SMALL | {"workers": 2}, solver="broken")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": 5, "p": 5}, "Each n must exceed each p"),
        ({"n": []}, "n is empty"),
        ({"n": "15"}, "n must be a whole number"),
        ({"p": 1.5}, "p must be a whole number"),
        ({"replicates": 0}, "at least 2"),
        ({"seed": -1}, "seed must be"),
        ({"penalty": float("nan")}, "penalty must be"),
        ({"solver": "ipopd"}, "Did you mean 'ipopt'"),
        ({"workers": 0}, "workers must be"),
        ({"scheduler": ""}, "must be an address"),
        ({"scheduler": "tcp://127.0.0.1:8786"}, "not both"),
        ({"data": "any.rda"}, "leave out the seed"),
    ],
)
def test_bad_arguments_make_no_folder(tmp_path, change, message):
    with pytest.raises(pyome.ArgumentError, match=message):
        pyome.simulate(tmp_path / "out", **SMALL | change)
    assert not (tmp_path / "out").exists()


def write_rda(path, **changes):
    cells = [draw_cell(n, 1, 6, seed=3) for n in (20, 12)]
    items = [{"X": c.X, "beta": c.beta, "Y": c.responses.T.astype(np.int32)} for c in cells]
    rdata.write_rda(path, {"gendata": [items[0], items[1] | changes]})
    return path


def test_a_file_gives_the_study_of_its_data(tmp_path, study):
    data = write_rda(tmp_path / "sets.rda")
    read = pyome.simulate(tmp_path / "read", data=data, workers=1)
    assert read.estimates.equals(study.estimates)
    assert "sets.rda" not in (tmp_path / "read" / "manifest.json").read_text()
    with pytest.raises(pyome.ArgumentError, match="data is sha256"):
        pyome.simulate(tmp_path / "read", data=write_rda(data, beta=np.ones(2)))


def test_part_of_a_file(tmp_path):
    data = write_rda(tmp_path / "sets.rda")
    (cell,), _ = choose_cells(20, None, 4, None, data)
    assert (cell.responses == draw_cell(20, 1, 4, seed=3).responses).all()
    with pytest.raises(pyome.ArgumentError, match="has n = 15"):
        choose_cells([15, 20], None, None, None, data)
    with pytest.raises(pyome.ArgumentError, match="has only 6"):
        choose_cells(None, None, 7, None, data)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Y": np.full((12, 6), 2)}, "neither 0 nor 1"),
        ({"Y": np.ma.masked_equal(np.eye(12, 6, dtype=np.int32), 1)}, "neither 0 nor 1"),
        ({"beta": np.ones(3)}, r"beta \(3,\)"),
        ({"beta": np.array([1, np.nan])}, "missing"),
        ({"beta": "text"}, "lacks a numeric"),
        ({"X": np.ones((12, 2))}, "linearly dependent"),
        ({"X": np.eye(12, 2)}, "no intercept"),
    ],
)
def test_bad_data_sets(tmp_path, changes, message):
    with pytest.raises(pyome.DataError, match=rf"gendata\[\[2\]\].*{message}"):
        pyome.simulate(tmp_path / "out", data=write_rda(tmp_path / "sets.rda", **changes))


def test_files_that_hold_no_data_sets(tmp_path):
    data = tmp_path / "sets.rda"
    with pytest.raises(pyome.DataError, match="Cannot read"):
        pyome.simulate(tmp_path / "out", data=data)
    data.write_text("a,b\n1,2\n")
    with pytest.raises(pyome.DataError, match=r"not an \.rda file"):
        pyome.simulate(tmp_path / "out", data=data)
