"""No failure destroys a file that was there, and the error names the file."""

import errno
import io
import os
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest
from samples import DATA, finney

import pyome
from pyome import _writing
from pyome.cli.main import main

resource = pytest.importorskip("resource")
FIT = [str(DATA / "finney.csv"), "Y ~ Rate"]


@contextmanager
def full_disk(room=20):
    """The system refuses to let any file of this process grow beyond `room` bytes."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


@pytest.fixture(scope="module")
def fit():
    return finney().fit()


@pytest.fixture
def old(tmp_path):
    (path := tmp_path / "old.nl").write_text("precious")
    return path


@pytest.mark.parametrize("writer", ["to_csv", "to_latex", "to_markdown", "save", "write_nl"])
def test_a_full_disk_leaves_the_old_file(writer, fit, old):
    model = finney().compile("algebraic")
    write = getattr(fit, writer, lambda path: pyome.write_nl(model, path))
    with pytest.raises(pyome.DataError, match=r"Cannot .*old\.nl: File too large"), full_disk():
        write(old)
    assert [path.read_text() for path in old.parent.iterdir()] == ["precious"]


@pytest.mark.parametrize(
    "command",
    [
        ["predict", "saved", FIT[0], "--output"],
        ["explain", *FIT, "--html"],
        ["fit", *FIT, "--effects", "Rate", "--plot"],
        ["compare", *FIT, "--solver", "ipopt", "--repeats", "1", "--plot"],
    ],
    ids=lambda command: command[0],
)
def test_each_command_writes_atomically(command, fit, tmp_path, monkeypatch, capsys):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.chdir(tmp_path)
    fit.save("saved")
    (tmp_path / "old.svg").write_text("precious")
    monkeypatch.setattr(os, "fsync", no_space)
    assert main([*command, "old.svg"]) == 2
    assert "Cannot write old.svg: No space left" in capsys.readouterr().err
    assert (tmp_path / "old.svg").read_text() == "precious" and len(os.listdir()) == 2


def test_a_link_and_the_permissions_stay(fit, old):
    old.chmod(0o640)
    (link := old.with_name("link")).symlink_to(old.name)
    assert fit.to_csv(link) == old.read_text()
    assert link.is_symlink() and old.stat().st_mode & 0o777 == 0o640


def test_a_read_only_file_is_not_replaced(fit, old, monkeypatch):
    old.chmod(0o444)
    if os.geteuid() == 0:  # Root may write to any file.
        monkeypatch.setattr(os, "access", lambda path, mode: False)
    with pytest.raises(OSError, match=r"old\.nl: Permission denied"):
        fit.to_csv(old)
    assert old.read_text() == "precious"


def test_a_file_in_a_closed_folder_is_written_in_place(old, monkeypatch):
    def closed(*arguments):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(_writing, "temporary_file", closed)
    with pytest.raises(pyome.DataError, match="too large"), full_disk():
        _writing.write_file(old, "x" * 99)
    assert old.read_text() == "precious"
    for text in ("a longer text than before", "short"):
        _writing.write_file(old, text)
        assert old.read_text() == text


def test_open_files_and_pipes(fit, tmp_path):
    text, binary, piped = io.StringIO(), io.BytesIO(), []
    assert fit.to_csv(text) == text.getvalue()
    assert fit.to_csv(binary).encode() == binary.getvalue()
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = threading.Thread(target=lambda: piped.append(pipe.read_text()), daemon=True)
    reader.start()
    sent = fit.to_csv(pipe)
    reader.join(10)
    assert piped == [sent] and pipe.is_fifo()
    with pytest.raises(pyome.ArgumentError, match="path of a file"):
        fit.to_csv(0.05)


def test_standard_output_that_is_appended_to_a_file(old):
    code = "import pyome._writing as w; print(1); w.write_file('/dev/stdout', 'two'); print(3)"
    with old.open("a") as log:
        subprocess.run([sys.executable, "-c", code], stdout=log, check=True)
    assert old.read_text() == "precious1\ntwo3\n"
