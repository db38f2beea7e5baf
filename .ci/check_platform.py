"""Stops `make` before it sets anything up, if IPOPT cannot be installed for this Python."""

import platform
import shutil
import subprocess
import sys
import sysconfig

#: What cyipopt-wheels 1.7.0.dev0 has wheels for, among the Pythons that pyome runs on.
OLDEST, NEWEST = (3, 11), (3, 13)
SYSTEMS = {("Linux", "x86_64"), ("Linux", "aarch64"), ("Darwin", "arm64"), ("Windows", "AMD64")}
OLDEST_GLIBC = (2, 27)

OTHER_PYTHON = "Install CPython 3.11, 3.12 or 3.13, and name it: make demo PYTHON=python3.13"
OWN_IPOPT = (
    "install IPOPT, pkg-config and a C compiler (on a Mac: brew install ipopt pkg-config), and run"
    " make again. docs/installing.md also shows how to use conda-forge's cyipopt."
)


def obstacle(
    version: tuple, standard: bool, system: str, machine: str, glibc: tuple, has_ipopt: bool
) -> str:
    """What is in the way and what to do about it, or "". `standard` is CPython with its GIL."""
    if version < OLDEST:
        return f"pyome needs Python 3.11 or later. {OTHER_PYTHON}"
    if has_ipopt:
        # pip can then build the bindings from source.
        return ""
    lacking = "pyome gets IPOPT from cyipopt-wheels, which has no wheel for"
    if (system, machine) not in SYSTEMS:
        return f"{lacking} {system} on {machine}. To build it, {OWN_IPOPT}"
    if system == "Linux" and glibc < OLDEST_GLIBC:
        return f"{lacking} a Linux without glibc 2.27 or later. To build it, {OWN_IPOPT}"
    if version > NEWEST or not standard:
        python = f"Python {version[0]}.{version[1]}" if standard else "this build of Python"
        return f"{lacking} {python}. {OTHER_PYTHON}\nOr {OWN_IPOPT}"
    return ""


def this_machine() -> tuple:
    library, release = platform.libc_ver()
    glibc = tuple(map(int, release.split(".")[:2])) if library == "glibc" else ()
    standard = sys.implementation.name == "cpython"
    standard = standard and not sysconfig.get_config_var("Py_GIL_DISABLED")
    finder = shutil.which("pkg-config")
    has_ipopt = bool(finder) and subprocess.call([finder, "--exists", "ipopt"]) == 0
    return sys.version_info[:2], standard, platform.system(), platform.machine(), glibc, has_ipopt


if __name__ == "__main__":
    sys.exit(obstacle(*this_machine()) or 0)
