"""The folder in which a long study stores its results as they come, so that it can be resumed.

Its `manifest.json` names the format, the format's version and the study's settings. Every file
appears whole or not at all, so a run may be killed at any moment, and two runs may share a folder.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyome._version import __version__
from pyome._writing import TEMPORARY_PREFIX, naming_the_file, temporary_file
from pyome.errors import ArgumentError


class StudyFolder:
    """A folder with a manifest. Each kind of study has a subclass that reads and writes results."""

    #: The name of the format, and the versions of it that can be read.
    FORMAT: str
    VERSIONS: tuple[int, ...]
    #: The subfolder that holds the results.
    RESULTS: str

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike) or path == "":
            raise ArgumentError(f"out must name a folder, not {path!r}.")
        self.path = Path(path).expanduser()
        self._manifest, self.results = self.path / "manifest.json", self.path / self.RESULTS

    def claim(self, settings: Mapping[str, Any], version: int = 1) -> None:
        """Make this the folder of a study with these settings, or check that it is already."""
        if self.path.exists() and not self.path.is_dir():
            raise ArgumentError(f"{self.path} is a file. Name a folder for the study.")
        self.path.mkdir(parents=True, exist_ok=True)
        if all(entry.name.startswith(TEMPORARY_PREFIX) for entry in self.path.iterdir()):
            self._create_manifest(settings, version)
        self._check_settings(self._settings(), settings)
        self.results.mkdir(exist_ok=True)

    def _check_settings(self, stored: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
        changes = [
            f"{name} is {stored.get(name)} there and {value} here"
            for name, value in settings.items()
            if stored.get(name) != value
        ]
        if changes:
            raise ArgumentError(
                f"{self.path} holds a study with other settings: {'; '.join(changes)}."
                " Repeat its settings to resume it, or name another folder."
            )

    def _create_manifest(self, settings: Mapping[str, Any], version: int) -> None:
        head = {"format": self.FORMAT, "format_version": version, "pyome": __version__}
        text = json.dumps(head | {"settings": settings}, indent=2) + "\n"
        with naming_the_file(self._manifest), temporary_file(self.path, text.encode()) as new:
            try:
                # Unlike a rename, a link fails if another run got there first.
                os.link(new, self._manifest)
            except OSError:
                # Some file systems have no links.
                if not self._manifest.exists():
                    new.replace(self._manifest)

    def _settings(self) -> dict[str, Any]:
        try:
            manifest = json.loads(self._manifest.read_bytes())
            ours, version = manifest["format"] == self.FORMAT, manifest["format_version"]
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            ours = False
        if ours and version not in self.VERSIONS:
            raise ArgumentError(
                f"{self.path} holds a study in format {version!r}, and this pyome reads formats"
                f" up to {max(self.VERSIONS)}. Upgrade pyome, or name another folder."
            )
        if ours and not isinstance(manifest.get("settings"), dict):
            raise ArgumentError(
                f"{self.path} is not empty, and its manifest.json lacks the settings that format"
                f" {version} has. Name a new or empty folder."
            )
        if not ours:
            raise ArgumentError(
                f"{self.path} is not empty, and has no manifest.json of a {self.FORMAT}."
                " Name a new or empty folder."
            )
        return manifest["settings"]
