"""Writing .tns files, and reading them back."""

import bz2
import gzip
import lzma
import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sktucker import as_tensor
from sktucker.datasets import make_random_tensor
from sktucker.io import _tns, read_tns, write_tns
from tests.helpers import contents, raw_coo


@pytest.mark.parametrize("toolbox_header", [False, True])
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=8), st.integers(0, 2))
def test_values_and_shapes_survive_exactly(tmp_path, toolbox_header, values, margin):
    coords = np.array([range(len(values)), [0] * len(values)], int) + margin
    X = as_tensor(raw_coo(coords, values, (max(len(values), 1) + 2 * margin, 1 + 2 * margin)))
    write_tns(tmp_path / "x.tns", X, toolbox_header=toolbox_header)
    assert contents(read_tns(tmp_path / "x.tns")) == contents(X)


@pytest.mark.parametrize(("suffix", "module"), [(".gz", gzip), (".bz2", bz2), (".xz", lzma)])
def test_compressed_float32_with_over_2_to_the_63_cells(tmp_path, suffix, module):
    X, path = (
        make_random_tensor((10**4,) * 5, 10, dtype="f4", random_state=0),
        tmp_path / f"x{suffix}",
    )
    write_tns(path, X)
    assert contents(read_tns(path)) == contents(X)
    lines = module.decompress(path.read_bytes()).splitlines()
    assert (lines[0], lines[-1]) == (b"1 1 1 1 1 0.0", b"10000 " * 5 + b"0.0")


@pytest.mark.slow
def test_pyttb_reads_what_we_write_and_back(tmp_path):
    pyttb = pytest.importorskip("pyttb")
    X, path = make_random_tensor((5, 4, 9), 7, random_state=0), str(tmp_path / "x.tns")
    write_tns(path, X, toolbox_header=True)
    theirs = pyttb.import_data(path)
    assert contents(as_tensor(theirs)) == contents(X)
    pyttb.export_data(theirs, path)
    assert contents(read_tns(path)) == contents(X)


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, error):
    def failing(*_):
        yield "1 1 1.0\n"
        raise error

    path = tmp_path / "x.tns"
    path.write_text("1 2 1.5\n")
    with pytest.raises(ValueError, match="NaN"):
        write_tns(path, [[np.nan]])
    monkeypatch.setattr(_tns, "_format_entries", failing)
    with pytest.raises(error):
        write_tns(path, [[1.0]])
    assert path.read_text() == "1 2 1.5\n"
    assert os.listdir(tmp_path) == ["x.tns"]


def test_writing_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o640)
    link.symlink_to(target)
    write_tns(link, [[2.0]])
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("1 1 2.0\n", 0o640)
    assert link.is_symlink()


@pytest.mark.skipif(not hasattr(os, "pathconf"), reason="The limit is not known.")
@pytest.mark.parametrize("character", ["a", "é", "数", "🎞"], ids=["1", "2", "3", "4"])
@pytest.mark.parametrize("suffix", [".tns", ".tns.gz"])
def test_any_name_that_the_system_takes_can_be_written(tmp_path, character, suffix):
    room = os.pathconf(tmp_path, "PC_NAME_MAX") - len(suffix)
    count, rest = divmod(room, len(character.encode()))
    path = tmp_path / (character * count + "a" * rest + suffix)
    for value in 1.0, 2.0:  # The second replaces the first.
        write_tns(path, [[value]])
        assert read_tns(path).data.tolist() == [value]
    too_long = path.with_name("a" * 2 * room + path.name)
    with pytest.raises(OSError, match="too long") as caught:
        write_tns(too_long, [[1.0]])
    assert caught.value.filename == str(too_long)
    assert os.listdir(tmp_path) == [path.name]


def test_nothing_names_the_draft(tmp_path):
    for name in ("a.tns.gz", "b.tns.gz"):
        write_tns(tmp_path / name, [[1.0, 2.0]])
    written = (tmp_path / "a.tns.gz").read_bytes()
    assert written[3:8] == bytes(5)  # The header has no name and no time.
    assert written == (tmp_path / "b.tns.gz").read_bytes()
    with pytest.raises(FileNotFoundError) as caught:
        write_tns(tmp_path / "absent" / "a.tns", [[1.0, 2.0]])
    assert caught.value.filename == str(tmp_path / "absent" / "a.tns")
