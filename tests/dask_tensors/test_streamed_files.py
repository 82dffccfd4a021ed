"""Files that the Dask reader cannot enter in the middle, on Dask's local scheduler."""

import bz2
import gzip
import lzma
import pickle

import pytest

from sktucker import distributed, io
from sktucker.distributed import _tns
from tests.helpers import contents

TEXT = "# A remark\n" * 40 + "i j k value\n"
TEXT += "".join(f"{n % 17 + 1} {n % 5 + 1} {n % 7 + 1} {n}.5\n" for n in range(700))
FORMS = {
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "joined gzip": lambda text: b"".join(
        gzip.compress(t.encode()) for t in (text[:999], text[999:])
    ),
    "UTF-16": lambda text: text.encode("utf-16"),
    "gzip of UTF-16": lambda text: gzip.compress(text.replace("\n", "\r\n").encode("utf-16-le")),
    "returns alone": lambda text: text.replace("\n", "\r").encode(),
}


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "x.tns"
    path.write_bytes(FORMS["gzip"](TEXT))
    return path


@pytest.mark.parametrize("form", FORMS)
def test_the_same_tensor_and_faults_as_in_memory(path, form):
    expected = io.read_tns(path)
    path.write_bytes(FORMS[form](TEXT))
    lazy = distributed.read_tns(path, block_bytes=2000, n_chunks=2)
    assert contents(lazy.compute()) == contents(expected)
    path.write_bytes(FORMS[form](TEXT + "1 1 1\n"))
    with pytest.raises(ValueError, match="Line 742: there are 3 fields"):
        distributed.read_tns(path, block_bytes=2000)


@pytest.mark.parametrize("form", ["gzip", "bzip2", "xz"])
def test_cut_off_and_empty_files(path, form):
    path.write_bytes(FORMS[form](TEXT)[:-9])
    with pytest.raises(ValueError, match="cut off or damaged"):
        distributed.read_tns(path)
    path.write_bytes(FORMS[form]("sptensor\n2\n3 4\n0\n"))
    assert contents(distributed.read_tns(path).compute()) == ((3, 4), [[], []], [])


def test_a_pass_unpacks_the_file_once_and_in_small_parts(path, monkeypatch):
    parts, sizes = _tns._parts, []

    def watched(source):
        for number, blocks in parts(source):
            sizes.append(sum(len(text) for _, text in blocks))
            yield number, blocks

    lazy = distributed.read_tns(path, block_bytes=1000, n_chunks=3)
    monkeypatch.setattr(_tns, "_parts", watched)
    lazy.compute()
    assert sum(sizes) == len(TEXT.partition("value\n")[2])
    assert max(sizes) < 2100


def test_a_task_that_moves_to_another_process_finds_its_place(path, monkeypatch):
    read = _tns._read_part
    monkeypatch.setattr(_tns, "_read_part", lambda *a: pickle.loads(pickle.dumps(read(*a))))
    lazy = distributed.read_tns(path, block_bytes=2000)
    assert contents(lazy.compute()) == contents(io.read_tns(path))


def test_a_file_that_shrinks_after_the_check(path):
    lazy = distributed.read_tns(path, block_bytes=2000)
    path.write_bytes(FORMS["gzip"](TEXT[: TEXT.index("\n", 1000)]))
    with pytest.raises(ValueError, match="has changed"):
        lazy.compute()
