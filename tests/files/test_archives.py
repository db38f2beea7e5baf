import bz2
import gzip
import io
import lzma
import tarfile
import tracemalloc
import zipfile

import pandas as pd
import pytest

from pyome import ArgumentError, DataError, read_table

TEXT = b"x\n1\n2\n"


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def column(content, **options):
    return read_table(io.BytesIO(content), **options)["x"].tolist()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, lambda content: zipped({"a": content})]


@pytest.mark.parametrize("ending", ["gz", "bz2", "xz", "zip", "tar", "tar.gz"])
def test_what_pandas_packs(tmp_path, ending):
    pd.DataFrame({"x": [1, 2]}).to_csv(path := tmp_path / f"table.csv.{ending}")
    assert read_table(path)["x"].tolist() == [1, 2]


def test_an_archive_with_notes_or_several_tables():
    members = {"d/a.csv": TEXT, "README.txt": "Hello", "__MACOSX/d/._a.csv": "", "d/.DS_Store": ""}
    assert column(zipped(members)) == [1, 2]
    several = zipped(members | {"b.csv.gz": gzip.compress(b"x\n3\n")})
    with pytest.raises(DataError, match=r"member=.*'d/a\.csv'.*'b\.csv\.gz'"):
        column(several)
    assert column(several, member="b.csv.gz") == [3]
    with pytest.raises(ArgumentError, match="only to archives"):
        column(TEXT, member="a")


def test_a_tar_with_only_a_link():
    link = tarfile.TarInfo("a.csv")
    link.type, link.linkname = tarfile.SYMTYPE, "b.csv"
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        archive.addfile(link)
    with pytest.raises(DataError, match="holds no file"):
        column(file.getvalue())


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, PACKERS[-1]])
def test_unpacking_stops_at_the_limit(pack):
    content = pack(b"\n" * 20_000_000)
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match=r"limit of 1 MB.*max_unpacked"):
            column(content, max_unpacked=1)
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


def test_the_limit_holds_for_a_workbook():
    with pytest.raises(DataError, match="limit of 1 MB"):
        column(zipped({"[Content_Types].xml": " " * 2_000_000}), max_unpacked=1)


@pytest.mark.parametrize("pack", PACKERS)
def test_a_download_that_was_cut_short(pack):
    with pytest.raises(DataError, match="cut short"):
        column(pack(TEXT * 50)[:-9])


def test_layers_have_a_limit():
    content = TEXT
    for _ in range(4):
        content = gzip.compress(content)
    assert column(content) == [1, 2]
    with pytest.raises(DataError, match="more than 4 times"):
        column(gzip.compress(content))
