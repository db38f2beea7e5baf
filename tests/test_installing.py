"""The scripts behind `make demo` and `make test-floors`."""

import runpy
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
obstacle = runpy.run_path(str(ROOT / ".ci/check_platform.py"))["obstacle"]
floors = runpy.run_path(str(ROOT / ".ci/floors.py"))["floors"]
LINUX = ("Linux", "x86_64", (2, 36))


@pytest.mark.parametrize(
    ("machine", "advice"),
    [
        (((3, 10), True, *LINUX, True), "3.11 or later"),
        (((3, 14), True, *LINUX, False), "PYTHON=python3.13"),
        (((3, 13), False, *LINUX, False), "this build of Python"),
        (((3, 12), True, "Darwin", "x86_64", (), False), "brew install ipopt"),
        (((3, 12), True, "Linux", "x86_64", (), False), "glibc"),
    ],
)
def test_a_machine_with_no_wheel_is_told_the_way_forward(machine, advice):
    assert advice in obstacle(*machine)


def test_a_wheel_or_an_installed_ipopt_will_do():
    assert obstacle((3, 11), True, *LINUX, False) == ""
    assert obstacle((3, 13), True, "Darwin", "arm64", (), False) == ""
    assert obstacle((3, 14), True, "Darwin", "x86_64", (), True) == ""


def test_every_requirement_has_a_floor():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert any(pin.startswith("pandas==") for pin in floors(project))


def test_the_higher_floor_wins_and_a_missing_one_is_refused():
    project = {"dependencies": ["a>=1.9"], "optional-dependencies": {"x": ["a[b]>=1.10,<2"]}}
    assert floors(project) == ["a==1.10"]
    with pytest.raises(SystemExit, match="Give c a lowest version"):
        floors(project | {"dependencies": ["c"]})
