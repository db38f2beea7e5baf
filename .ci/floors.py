"""Prints the lowest versions that pyproject.toml allows, as a constraints file for pip."""

import re
import tomllib
from pathlib import Path


def floors(project: dict) -> list[str]:
    """A package that is named twice gets the higher of its floors."""
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    versions: dict[str, list[str]] = {}
    for requirement in (requirement for group in groups for requirement in group):
        found = re.match(r"([\w.-]+)(?:\[.*\])?\s*[>=]=\s*([\w.]+)", requirement)
        if found is None:
            raise SystemExit(f"Give {requirement} a lowest version in pyproject.toml, with >=.")
        versions.setdefault(found[1], []).append(found[2])
    return [f"{name}=={max(named, key=numbers)}" for name, named in sorted(versions.items())]


def numbers(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)]


if __name__ == "__main__":
    text = (Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8")
    print("\n".join(floors(tomllib.loads(text)["project"])))
