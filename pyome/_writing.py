"""Atomic writes: a file holds either its old content or all of the new, whatever goes wrong.

Every file that pyome writes for a user goes through `write_file`.
"""

import errno
import io
import os
import stat
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pyome.errors import ArgumentError, DataError

#: A temporary file's name starts with this. Only a killed process leaves one behind.
TEMPORARY_PREFIX = ".pyome-unfinished-"
#: The errors with which a writable file cannot be replaced: its folder is closed to new files,
#: or the file is mounted by itself, as in a container.
NOT_REPLACEABLE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY)


class WriteError(DataError, OSError):
    """A file could not be written. Callers may catch it as either of its bases."""


def write_file(path: Any, content: str | bytes, action: str = "write") -> None:
    """Write text as UTF-8, or bytes, to a path or an open file.

    The content goes to a temporary file in the same folder, which is then renamed. A symbolic
    link is followed, and the old file's permissions are kept. An open file, a pipe or a device
    such as /dev/stdout cannot be replaced, so it is written to directly.

    `action` completes the error message "Cannot ... {path}".
    """
    if not isinstance(path, str | os.PathLike) and not hasattr(path, "write"):
        raise ArgumentError(f"Give the path of a file to write, or an open file, not {path!r}.")
    data = content.encode() if isinstance(content, str) else content
    if not isinstance(path, str | os.PathLike):
        is_text = isinstance(path, io.TextIOBase) or hasattr(path, "encoding")
        with naming_the_file(getattr(path, "name", "the open file"), action):
            path.write(content if is_text else data)
        return
    with naming_the_file(path, action):
        target = Path(os.path.expanduser(path))
        if (stream := _open_stream(target)) is None:
            _replace(Path(os.path.realpath(target)), data)
        else:
            with stream:
                stream.write(data)


def write_figure(figure: Any, path: Any, **options: Any) -> None:
    """Save a matplotlib figure. As in `savefig`, the suffix names the format, and is added to
    a path that has none.
    """
    kind = figure.canvas.get_default_filetype()
    if isinstance(path, str | os.PathLike):
        if suffix := Path(path).suffix:
            kind = suffix[1:]
        elif not Path(path).exists() or Path(path).is_file():
            path = f"{os.fspath(path).rstrip('.')}.{kind}"
    image = io.BytesIO()
    figure.savefig(image, format=kind, **options)
    write_file(path, image.getvalue())


@contextmanager
def naming_the_file(path: Any, action: str = "write") -> Iterator[None]:
    """Turn an OSError into one whose message names the user's file, and not a temporary one."""
    try:
        yield
    except BrokenPipeError:
        raise  # The command line ends quietly when its reader, such as `head`, has had enough.
    except OSError as error:
        failure = WriteError(f"Cannot {action} {path}: {error.strerror or error}.")
        failure.errno = error.errno
        raise failure from error


@contextmanager
def temporary_file(
    folder: Path, content: bytes, like: os.stat_result | None = None
) -> Iterator[Path]:
    """A new file whose content is on the disk. It is deleted unless the block renames it.

    It gets the owner and permissions in `like` before anything is written to it.
    """
    temporary = folder / f"{TEMPORARY_PREFIX}{uuid.uuid4().hex}"
    try:
        with temporary.open("xb") as file:
            if like is not None:
                for owner in (like.st_uid, -1):  # Only root may give a file to another user.
                    with suppress(OSError, AttributeError):
                        os.chown(temporary, owner, like.st_gid)
                with suppress(OSError):  # Some file systems have no permissions.
                    temporary.chmod(stat.S_IMODE(like.st_mode))
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        yield temporary
    finally:
        with suppress(OSError):
            temporary.unlink()


def _open_stream(path: Path) -> io.BufferedWriter | None:
    """The path opened for writing, unless it is an ordinary file or does not exist."""
    if not path.exists():
        return None
    # The shell may have pointed /dev/stdout at an ordinary file, which must not be replaced.
    numbered = [int(path.name)] if path.parent.name == "fd" and path.name.isdigit() else []
    for descriptor in (*numbered, 1, 2):
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                sys.stdout.flush()
                return open(os.dup(descriptor), "wb")
    return None if path.is_file() else path.open("wb")


def _replace(target: Path, content: bytes) -> None:
    old = target.stat() if os.path.lexists(target) else None
    # A rename asks only for the folder's permission, so it would replace a read-only file.
    if old is not None and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    try:
        with temporary_file(target.parent, content, old) as temporary:
            temporary.replace(target)
    except OSError as error:
        if old is None or error.errno not in NOT_REPLACEABLE:
            raise
        _overwrite(target, content, old.st_size)


def _overwrite(target: Path, content: bytes, old_size: int) -> None:
    """Write in place. The file grows first, so a full disk leaves its old content whole."""
    try:
        with target.open("ab") as file:
            file.write(content[old_size:])
    except BaseException:
        os.truncate(target, old_size)
        raise
    with target.open("r+b") as file:
        file.write(content[:old_size])
        file.truncate(len(content))
