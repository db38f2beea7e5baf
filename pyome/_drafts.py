"""Files that appear whole or not at all."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

#: The name of a draft starts with this.
UNFINISHED = ".pyome-unfinished-"


@contextmanager
def draft_in(folder: Path, write: Callable[[IO[bytes]], object]) -> Iterator[Path]:
    """A file that `write` has filled and that is on the disk. Rename it, or it is deleted."""
    draft = folder / f"{UNFINISHED}{uuid.uuid4().hex}"
    try:
        with draft.open("xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        yield draft
    finally:
        draft.unlink(missing_ok=True)
