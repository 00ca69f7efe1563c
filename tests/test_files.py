import pytest

from ctm_gym import InputError
from ctm_gym.files import check_output, write_files


def test_a_failed_write_leaves_everything_as_it_was(tmp_path):
    kept = tmp_path / "kept.txt"
    kept.write_text("old")
    with pytest.raises(InputError, match="cannot write"):
        write_files({kept: "new", tmp_path / "a" / "b" / "c.txt": "new", kept / "d.txt": "new"})
    assert list(tmp_path.iterdir()) == [kept]
    assert kept.read_text() == "old"


def test_an_output_that_cannot_work_is_refused_up_front(tmp_path):
    (tmp_path / "file").write_text("old")
    for path, folder, message in [
        (tmp_path, False, "is a folder"),
        (tmp_path / "file", True, "is a file"),
        (tmp_path / "file" / "below", True, "not a writable folder"),
    ]:
        with pytest.raises(InputError, match=message):
            check_output(path, folder=folder, overwrite=True)
