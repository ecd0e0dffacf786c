import json
import os
import pickle
import stat
import zipfile

import numpy as np
import pytest

from hglm._support.archive import read_archive, write_archive
from hglm.errors import HGLMError

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "fit.hglm"
    write_archive(path, "results", 2, {"answer": 42}, {"x": np.arange(5.0)})
    return path


def test_header_and_arrays_return_exactly(tmp_path):
    header = {"λ": [0.1 + 0.2, 2**70, None, True, "nan"], "named": {"$float": "inf"}}
    arrays = {
        "a/b:c": np.asfortranarray(np.array([[np.nan, np.inf], [-np.inf, 5e-324]])),
        "text": np.array(["é", "bc"]),
        "dates": np.array(["2020-01-01"], dtype="datetime64[s]"),
        "empty": np.empty((0, 3), dtype=np.int8),
        "scalar": np.array(True),
    }
    write_archive(str(tmp_path / "fit"), "neural", 1, header, arrays)
    version, read_header, read_arrays = read_archive(tmp_path / "fit", "neural", 3)
    assert (version, read_header, list(read_arrays)) == (1, header, list(arrays))
    for name, values in arrays.items():
        np.testing.assert_array_equal(read_arrays[name], values, strict=True)
        assert read_arrays[name].flags.writeable


def test_non_finite_floats_survive_in_strict_json(saved):
    values = (np.nan, np.float32("inf"), -np.inf, np.int64(3), np.True_)
    write_archive(saved, "results", 1, {"values": values}, {})
    np.testing.assert_equal(read_archive(saved, "results", 1)[1]["values"], list(values))
    with zipfile.ZipFile(saved) as archive:
        json.loads(archive.read("hglm.json"), parse_constant=pytest.fail)


@pytest.mark.parametrize(
    ("header", "arrays"),
    [({}, {"x": np.array([{}])}), ({"x": {1, 2}}, {}), ({"x": {1: 2}}, {})],
)
def test_what_would_not_return_is_refused_and_the_old_file_stays(saved, header, arrays):
    before = saved.read_bytes()
    with pytest.raises(HGLMError, match="Cannot save"):
        write_archive(saved, "results", 1, header, arrays)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_full_disk_leaves_the_old_file(saved, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        write_archive(saved, "results", 1, {}, {})
    assert read_archive(saved, "results", 2)[1] == {"answer": 42}
    assert list(saved.parent.iterdir()) == [saved]


@posix
def test_permissions_are_ordinary_then_kept_and_links_are_followed(saved):
    ordinary = saved.with_name("ordinary")
    ordinary.touch()
    assert saved.stat().st_mode == ordinary.stat().st_mode
    saved.chmod(0o640)
    link = saved.with_name("link")
    link.symlink_to(saved)
    write_archive(link, "results", 1, {"new": 1}, {})
    assert link.is_symlink()
    assert stat.S_IMODE(saved.stat().st_mode) == 0o640
    assert read_archive(saved, "results", 1)[1] == {"new": 1}


def test_bad_paths_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        write_archive(tmp_path / "absent" / "fit", "results", 1, {}, {})
    with pytest.raises(IsADirectoryError, match="file name"):
        write_archive(tmp_path, "results", 1, {}, {})
    with pytest.raises(FileNotFoundError, match="absent"):
        read_archive(tmp_path / "absent", "results", 1)


def test_a_truncated_file_is_called_damaged(saved):
    whole = saved.read_bytes()
    for length in [0, *range(40, len(whole), 7)]:
        saved.write_bytes(whole[:length])
        with pytest.raises(HGLMError, match="damaged or incomplete"):
            read_archive(saved, "results", 2)


def test_a_changed_byte_is_noticed_or_harmless(saved):
    whole, noticed = saved.read_bytes(), 0
    for place in range(len(whole)):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0xFF]) + whole[place + 1 :])
        try:
            version, header, arrays = read_archive(saved, "results", 2)
        except HGLMError:
            noticed += 1
        else:
            assert (version, header, list(arrays["x"])) == (2, {"answer": 42}, [0, 1, 2, 3, 4])
    assert noticed > len(whole) / 2


def test_foreign_files_are_called_foreign(tmp_path):
    (tmp_path / "table.csv").write_text("y,x\n1,2\n")
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps({"a": 1}))
    np.savez(tmp_path / "arrays.npz", x=np.ones(2))
    for path in tmp_path.iterdir():
        with pytest.raises(HGLMError, match="not a file of hglm results"):
            read_archive(path, "results", 1)


def test_another_kind_names_its_loader(saved):
    with pytest.raises(HGLMError, match=r"hglm\.load"):
        read_archive(saved, "neural", 1)
    write_archive(saved, "neural", 1, {}, {})
    with pytest.raises(HGLMError, match=r"hglm\.neural\.load"):
        read_archive(saved, "results", 1)


def test_a_later_format_asks_for_an_upgrade(saved):
    with pytest.raises(HGLMError, match=r"format 2.*up to 1\. Upgrade"):
        read_archive(saved, "results", 1)
