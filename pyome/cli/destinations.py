"""Check the paths that a command is asked to write, before it does any work."""

from pathlib import Path

from pyome.errors import ArgumentError


def check_output(flag: str, path: str | None, *inputs: str) -> None:
    """Refuse a path that is a folder, lies in no folder, or is one of the command's `inputs`."""
    if path is None:
        return
    target = Path(path).expanduser()
    if path == "-" or target.is_dir():
        raise ArgumentError(f"{flag} takes the name of a file, and {path!r} is none.")
    if not target.parent.is_dir():
        raise ArgumentError(f"There is no folder {target.parent} for {flag}.")
    for source in (Path(each).expanduser() for each in inputs):
        if target.is_file() and source.exists() and target.samefile(source):
            raise ArgumentError(f"{flag} would write over {source}, which is being read.")
