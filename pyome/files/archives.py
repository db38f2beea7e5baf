"""Take a table out of a compressed file or an archive.

Everything is unpacked in memory, so a name within an archive never becomes a path on disk. A small
file can unpack to a huge one, so unpacking stops at the limit that --max-unpacked sets.
"""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable
from pathlib import PurePosixPath
from typing import Any

from pyome.errors import DataError, did_you_mean
from pyome.files.table_options import TableOptions

_MEGABYTE = 10**6
_MOST_LAYERS = 4  # a zip of a tar.gz of an rds file, which is compressed itself
_STREAMS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_UNSUPPORTED = {b"\x28\xb5\x2f\xfd": "zstd", b"7z\xbc\xaf": "7-Zip", b"Rar!\x1a": "RAR"}
_WORKBOOK_PARTS = {"[Content_Types].xml", "META-INF/manifest.xml"}
_HIDDEN = re.compile(r"(^|/)(__MACOSX/|\.[^/]+$)")
_DOCUMENT = re.compile(r"^(readme|licen[cs]e)|\.(md|pdf|docx?|html?|png|jpe?g)$", re.IGNORECASE)
# zipfile raises RuntimeError if the file has a password, or uses an unknown compression method.
_DAMAGE_ERRORS = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
)


def unpack(content: bytes, options: TableOptions) -> tuple[bytes, str | None]:
    """Return the innermost content, and --member unless an archive has already used it."""
    member, limit = options.member, options.max_unpacked
    for _ in range(_MOST_LAYERS + 1):
        file = io.BytesIO(content)
        opener = next((_STREAMS[mark] for mark in _STREAMS if re.match(mark, content)), None)
        try:
            if opener:
                content = _read_within(opener(file), limit)
            elif content.startswith(b"PK\x03\x04"):
                archive = zipfile.ZipFile(file)
                sizes = {i.filename: i.file_size for i in archive.infolist() if not i.is_dir()}
                if _WORKBOOK_PARTS & sizes.keys():
                    _check_size(sum(sizes.values()), limit)
                    return content, member
                name, member = _choose_file(sizes, member), None
                _check_size(sizes[name], limit)
                content = _read_within(archive.open(name), limit)
            elif content[257:263] in (b"ustar\0", b"ustar "):
                with tarfile.open(fileobj=file, mode="r:") as tar:
                    name, member = _choose_file((i.name for i in tar if i.isfile()), member), None
                    content = _read_within(tar.extractfile(name), limit)
            else:
                _check_supported(content)
                return content, member
        except DataError:
            raise
        except _DAMAGE_ERRORS as error:
            raise DataError(
                f"It is compressed, but damaged, cut short or locked with a password ({error})."
            ) from error
    raise DataError(f"It is packed more than {_MOST_LAYERS} times over. Unpack it first.")


def choose_member(names: list[str], likely: list[str], given: str | None, what: str) -> str:
    """Return the member that the user named, or else the only likely one."""
    if given in names or (given is None and len(likely) == 1):
        return given or likely[0]
    if not names:
        raise DataError(f"It holds no {what}.")
    problem = f"It has no {what} {given!r}.{did_you_mean(given, names)} " if given else ""
    choices = ", ".join(map(repr, names))
    raise DataError(f"{problem}Choose a {what} in it with --member. The choices are: {choices}.")


def _choose_file(names: Iterable[str], given: str | None) -> str:
    """Choose a file in an archive, ignoring hidden files and documents such as a README."""
    shown = [name for name in names if not _HIDDEN.search(name)]
    likely = [name for name in shown if not _DOCUMENT.search(PurePosixPath(name).name)]
    return choose_member(shown, likely, given, "file")


def _read_within(stream: Any, limit: float) -> bytes:
    """Read a stream in pieces, and stop with an error after `limit` megabytes."""
    unpacked = io.BytesIO()
    with stream:
        while piece := stream.read(_MEGABYTE):
            unpacked.write(piece)
            _check_size(unpacked.tell(), limit)
    return unpacked.getvalue()


def _check_size(size: int, limit: float) -> None:
    if size > limit * _MEGABYTE:
        raise DataError(
            f"It unpacks to more than the limit of {limit:,g} MB. If you expect that, and have"
            " the memory, raise the limit with --max-unpacked."
        )


def _check_supported(content: bytes) -> None:
    for mark, packer in _UNSUPPORTED.items():
        if content.startswith(mark):
            raise DataError(f"It is compressed by {packer}. Unpack it, or use gzip, zip or xz.")
