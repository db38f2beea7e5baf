import json
import subprocess
import sys

import pytest
from samples import DATA, reference

from pyome.cli.main import main

FINNEY = ["compare", str(DATA / "finney.csv"), "Y ~ log(Volume) + log(Rate)", "--repeats", "1"]
TWO = ["--solver", "ipopt", "--solver", "slsqp"]


def test_table(capsys):
    assert main([*FINNEY, *TWO, "--option", "slsqp.maxiter=2", "--support", "-10", "10"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[2].split()[:3] == ["ipopt", "optimal", "yes"]
    assert f"{reference('paper')['finney']['entropy']:.7f}" in lines[2]
    assert lines[3].split()[:4] == ["slsqp", "iteration_limit", "NO", "2"]
    assert lines[-1].startswith("slsqp: the score is")


def test_json_when_no_solver_succeeds(capsys):
    assert main([*FINNEY, *TWO, "--time-limit", "1e-9", "--json"]) == 1
    printed = json.loads(capsys.readouterr().out)
    assert printed["format_version"] == 1
    rows = [(row["solver"], row["status"], row["iterations"]) for row in printed["rows"]]
    assert rows == [("ipopt", "time_limit", None), ("slsqp", "time_limit", None)]


def test_suite(capsys, tmp_path):
    pytest.importorskip("matplotlib")
    flags = ["--repeats", "1", "--option", "slsqp.maxiter=1", "--plot", str(tmp_path / "p.png")]
    assert main(["compare", "--suite", "separation", *TWO, *flags]) == 0
    out = capsys.readouterr().out
    assert out.splitlines()[2].split()[:4] == ["ipopt", "6", "6", "0"]
    assert out.splitlines()[3].split()[:5] == ["slsqp", "0", "0", "0", "-"]
    assert out.count("iteration_limit  slsqp") == 6
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_the_suite_is_stored_and_its_json_keeps_its_keys(capsys, tmp_path):
    command = ["compare", "--suite", "support", "separation", "--repeats", "1", "--solver", "ipopt"]
    command += ["--out", str(tmp_path), "--threshold", "1e-6"]
    assert main([*command, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    first = printed["rows"][0]
    assert (printed["format_version"], printed["assist"], len(printed["rows"])) == (1, True, 12)
    assert [first[key] for key in ("group", "problem", "solver")] == [
        "separation",
        "signal 2",
        "ipopt",
    ]
    assert main([*command, "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == printed
    assert main(command) == 0
    assert capsys.readouterr().out.splitlines()[2].split()[:4] == ["ipopt", "6", "6", "12"]


def test_nl(tmp_path):
    assert main([*FINNEY, "--constraint", "Intercept >= -1", "--nl", str(tmp_path / "m.nl")]) == 0
    assert (tmp_path / "m.nl").read_text().startswith("g3")
    assert "active_set.nu[0]" in (tmp_path / "m.col").read_text().splitlines()


def test_nl_that_stands_alone(tmp_path):
    flags = ["--constraint", "Intercept >= -1", "--no-assist", "--nl", str(tmp_path / "m.nl")]
    assert main([*FINNEY, *flags]) == 0
    assert "nu[0]" in (tmp_path / "m.col").read_text().splitlines()
    assert {"stated[0]", "complementarity"} <= set((tmp_path / "m.row").read_text().splitlines())


@pytest.mark.parametrize(("flags", "word"), [([], "Assisted:"), (["--no-assist"], "Unassisted:")])
def test_the_way_of_running_is_said(capsys, flags, word):
    command = [*FINNEY, "--solver", "ipopt", "--constraint", "Intercept >= -1", *flags]
    assert main(command) == 0
    assert word in capsys.readouterr().out
    assert main([*command, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["assist"] is printed["rows"][0]["assist"] is (not flags)
    assert printed["rows"][0]["estimate_error"] < 1e-7
    assert main(["fit", *FINNEY[1:3], "--json", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["solver"]["assist"] is (not flags)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["compare"], "or --suite"),
        ([*FINNEY, "--suite"], "its own models"),
        (["compare", "--suite", "--method", "firth"], "its own models"),
        (["compare", "--suite", "sizes"], "Did you mean 'size'"),
        ([*FINNEY, "--solver", "ipot"], "Did you mean 'ipopt'"),
        ([*FINNEY, "--option", "ipopt.maxiter=3"], "maxiter"),
        ([*FINNEY, "--nl", "m.nl", "--json"], "do not go with --nl"),
        ([*FINNEY, "--no-assist", "--start", "auto"], "does not go with --no-assist"),
        ([*FINNEY, "--out", "runs"], "needs --suite"),
        ([*FINNEY, "--threshold", "0"], "between 0 and 1"),
        ([*FINNEY, "--plot", "picture"], "plot"),
    ],
)
def test_bad_input(capsys, flags, words):
    assert main(flags) == 2
    assert words in capsys.readouterr().err


def test_solvers_are_listed_with_versions(capsys):
    import scipy

    assert main(["solvers"]) == 0
    lines = {line.split()[0]: line for line in capsys.readouterr().out.splitlines() if line}
    assert "IPOPT 3." in lines["ipopt"]
    assert scipy.__version__ in lines["slsqp"]
    assert {"pounce", "uno", "auglag", "pyomo:pounce"} <= set(lines)


def test_the_parser_loads_nothing_heavy():
    code = (
        "import sys; from pyome.cli.main import build_parser; build_parser();"
        " print({'numpy', 'pandas', 'pyomo'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
