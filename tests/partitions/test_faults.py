"""Parquet files on a cluster of worker processes, and what can go wrong with either."""

import json
import os

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pyome
from pyome.cli.main import main
from pyome.errors import DataError

distributed = pytest.importorskip("distributed")
FORMULA = "claims ~ band + x"


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as started:
        yield started


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as connected:
        yield connected


def part(k, count=200):
    random = np.random.default_rng(k)
    x = random.normal(size=count)
    claims = random.poisson(np.exp(x / 2)).astype(float)
    return pd.DataFrame(
        {"band": random.choice(["a", "b", f"c{k}"], count), "x": x, "claims": claims}
    )


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "claims").mkdir()
    for k in range(4):
        part(k).to_parquet(folder / f"part{k}.parquet")
    return folder


def model(rows):
    return pyome.GLM.from_formula(FORMULA, rows, "poisson")


def in_memory(parts=range(4)):
    return model(pd.concat(map(part, parts))).fit(constraints="x <= 0.4")


def test_a_worker_that_is_killed_during_a_fit_changes_nothing(client, folder, tmp_path):
    armed, killed = tmp_path / "armed", tmp_path / "killed"

    def fatal_once(rows):
        try:
            armed.rename(killed)
        except FileNotFoundError:
            return rows
        os._exit(1)

    rows = dd.read_parquet(folder)
    rows = rows.map_partitions(fatal_once, meta=rows._meta)
    undisturbed, built = model(rows).fit(constraints="x <= 0.4"), model(rows)
    before = set(client.run(os.getpid).values())
    armed.touch()
    disturbed = built.fit(constraints="x <= 0.4")
    client.wait_for_workers(2)
    assert killed.exists() and set(client.run(os.getpid).values()) != before
    assert_array_equal([disturbed.params, disturbed.bse], [undisturbed.params, undisturbed.bse])
    assert_allclose(disturbed.params, in_memory().params, atol=1e-8)
    assert_allclose(disturbed.predict().compute(), in_memory().predict(), 1e-8)


def test_partitions_may_be_empty_or_have_no_complete_row(client, folder):
    part(0).head(0).to_parquet(folder / "part1.parquet")
    part(2).assign(x=np.nan).to_parquet(folder / "part2.parquet")
    fit = model(dd.read_parquet(folder)).fit(constraints="x <= 0.4")
    assert_allclose(fit.params, in_memory([0, 3]).params, atol=1e-8)
    assert "Rows dropped for missing values: 200." in fit.summary().notes


@pytest.mark.parametrize(
    "damage, message",
    [
        (lambda file: file.write_bytes(file.read_bytes()[:300]), "cannot be read"),
        (lambda file: part(2).drop(columns="x").to_parquet(file), "lacks a column.*'x'"),
    ],
)
def test_a_bad_file_is_named(client, folder, damage, message):
    damage(folder / "part2.parquet")
    with pytest.raises(DataError, match=rf"partition 2 \(.*part2.parquet\) {message}"):
        model(dd.read_parquet(folder))


@pytest.mark.parametrize("column, value", [("claims", -1), ("claims", 1.5), ("x", np.inf)])
def test_an_impossible_value_is_named(client, folder, column, value):
    rows = part(2)
    rows.loc[17, column] = value
    rows.to_parquet(folder / "part2.parquet")
    with pytest.raises(DataError, match=r"row 17 of partition 2 \(.*part2.parquet\)"):
        model(dd.read_parquet(folder))


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.head(199),
        lambda rows: rows.assign(claims=rows.claims.to_numpy()[::-1]),
        lambda rows: rows.assign(band=rows.band.replace("a", "new")),
    ],
)
def test_data_that_change_between_passes_are_an_error(client, folder, change):
    built = model(dd.read_parquet(folder))
    change(part(1)).to_parquet(folder / "part1.parquet")
    with pytest.raises(DataError, match=r"data changed.*partition 1 \(.*part1.parquet\)"):
        built.fit()


def test_persisted_rows_are_coded_once_and_give_the_same_fit(client, folder):
    fit = model(dd.read_parquet(folder).persist()).fit(constraints="x <= 0.4", cov_type="HC1")
    expected = model(pd.read_parquet(folder)).fit(constraints="x <= 0.4", cov_type="HC1")
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], atol=1e-8)
    assert len(fit._likelihood.partitions._held) == 1


def test_rows_in_another_order_are_no_change(folder):
    built = model(dd.read_parquet(folder))
    part(1)[::-1].to_parquet(folder / "part1.parquet")
    assert_allclose(built.fit(constraints="x <= 0.4").params, in_memory().params, atol=1e-8)


def test_the_command_line_takes_a_folder_a_pattern_and_a_scheduler(cluster, folder, capsys):
    flags = [FORMULA, "--family", "poisson", "--constraint", "x <= 0.4", "--json"]
    with distributed.Client(cluster, set_as_default=False) as watcher:
        with distributed.get_task_stream(watcher) as tasks:
            assert main(["fit", str(folder), *flags, "--scheduler", cluster.scheduler_address]) == 0
        assert tasks.data
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(dict(in_memory().params))
    assert main(["fit", str(folder / "part[01].parquet"), *flags]) == 0
    assert json.loads(capsys.readouterr().out)["nobs"] == 400


@pytest.mark.parametrize(
    "words, message",
    [
        (["claims/*.csv"], "No file matches"),
        (["empty"], "no Parquet files"),
        (["broken"], "bad.parquet"),
        (["claims", "--sep", ";"], "--sep is for one file"),
        (["claims/part0.parquet", "--scheduler", "unused"], "folder or a pattern"),
    ],
)
def test_the_command_line_says_what_is_wrong(folder, monkeypatch, capsys, words, message):
    monkeypatch.chdir(folder.parent)
    for name in ("empty", "broken"):
        (folder.parent / name).mkdir()
    (folder.parent / "broken" / "bad.parquet").write_text("x,y")
    assert main(["fit", words[0], FORMULA, *words[1:]]) == 2
    assert message in capsys.readouterr().err


def test_progress_shows_the_passes(folder, monkeypatch):
    stages = []
    monkeypatch.setattr("pyome.partitions.passes.now_at", stages.append)
    model(dd.read_parquet(folder))
    assert {"pass 1 over 4 partitions", "pass 2 over 4 partitions"} == set(stages)
