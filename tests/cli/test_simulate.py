import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

import dask
import pytest
from distributed import LocalCluster

from pyome.cli.main import main
from pyome.solvers import registry

STUDY = ["simulate", "--n", "15", "30", "50", "80", "--p", "2", "--replicates", "5", "--out"]
CHUNKS = 4


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file() and path.name[0] != "."]
    return {path.relative_to(folder): path.read_bytes() for path in files}


def start(folder, workers):
    command = [sys.executable, "-m", "pyome", *STUDY, str(folder), "--workers", workers]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    assert main([*STUDY, str(folder), "--workers", "1"]) == 0
    return contents(folder)


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
def test_a_killed_run_resumes_to_the_same_bytes(tmp_path, expected):
    with start(tmp_path, "1") as run:
        while not list(tmp_path.glob("chunks/*")) and run.poll() is None:
            time.sleep(0.002)
        os.killpg(run.pid, signal.SIGKILL)
    kept = {path: path.stat().st_ino for path in tmp_path.glob("chunks/*")}
    assert 0 < len(kept) < CHUNKS
    assert main([*STUDY, str(tmp_path), "--workers", "2"]) == 0
    assert contents(tmp_path) == expected
    assert kept == {path: path.stat().st_ino for path in kept}


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
def test_the_workers_of_a_killed_run_end_with_it(tmp_path):
    with start(tmp_path, "2") as run:
        try:
            while not list(tmp_path.glob("chunks/*")) and run.poll() is None:
                time.sleep(0.002)
            run.kill()
            # The workers share its output, which ends only when the last of them has.
            run.communicate(timeout=30)
            assert run.returncode == -signal.SIGKILL
        finally:
            with suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGKILL)


def test_two_runs_at_once(tmp_path, expected):
    runs = [start(tmp_path, "1") for _ in range(2)]
    printed = [run.communicate(timeout=300)[0] for run in runs]
    assert [run.returncode for run in runs] == [0, 0]
    assert printed[0] == printed[1]
    assert "Table 3" in printed[0] and "Table 4" in printed[0]
    assert contents(tmp_path) == expected


def test_a_dask_cluster_gives_the_same_bytes(tmp_path, expected):
    shape = {"n_workers": 2, "threads_per_worker": 2, "processes": True}
    with LocalCluster(host="127.0.0.1", dashboard_address=None, **shape) as cluster:
        assert main([*STUDY, str(tmp_path), "--scheduler", cluster.scheduler_address]) == 0
        with cluster.get_client() as client:
            done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(done) == 2 and min(done.values()) > 0 and sum(done.values()) >= CHUNKS
    assert contents(tmp_path) == expected


def test_a_scheduler_that_does_not_answer(tmp_path, capsys):
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert main([*STUDY, str(tmp_path), "--scheduler", address]) == 2
    assert "No Dask scheduler answers" in capsys.readouterr().err


def test_failed_fits_set_the_exit_status(tmp_path, capsys, monkeypatch):
    def one_step(program, options):
        return registry.get_adapter("slsqp")(program, {"maxiter": 0})

    monkeypatch.setitem(registry._SOLVERS, "hasty", registry.Entry(one_step, "registered"))
    small = ["--n", "20", "--p", "1", "--replicates", "2", "--workers", "1", "--solver", "hasty"]
    assert main(["simulate", "--out", str(tmp_path), *small]) == 1
    printed = capsys.readouterr()
    assert "Failed fits: 6" in printed.out and "6 of the fits failed" in printed.err


def test_a_file_is_no_folder(tmp_path, capsys):
    (tmp_path / "out").write_text("mine")
    assert main([*STUDY, str(tmp_path / "out")]) == 2
    assert "is a file" in capsys.readouterr().err


def test_help_loads_no_heavy_package():
    command = [sys.executable, "-X", "importtime", "-m", "pyome", "simulate", "--help"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in shown.stderr.splitlines()}
    assert "--scheduler" in shown.stdout and "argparse" in loaded
    assert not loaded & {"numpy", "pandas", "pyomo"}
