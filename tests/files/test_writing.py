"""Files are written completely or not at all."""

import errno
import os

import pytest

from jaxctrl._files.writing import check_destination, write_files


def new(stream):
    stream.write(b"new")


def listing(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_failure_in_the_second_file_leaves_the_first(tmp_path):
    def fill_disk(stream):
        stream.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "a").write_bytes(b"old")
    with pytest.raises(OSError, match="Cannot write .*b: no space left on device."):
        write_files({tmp_path / "a": new, tmp_path / "b": fill_disk})
    assert listing(tmp_path) == {"a": b"old"}


@pytest.mark.parametrize("has_links", [True, False])
def test_a_file_that_cannot_be_replaced_takes_back_the_others(tmp_path, monkeypatch, has_links):
    replace = os.replace

    def replace_unless_locked(source, target):
        if target.name == "locked":
            raise PermissionError(errno.EACCES, "Permission denied")
        replace(source, target)

    def refuse_link(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "replace", replace_unless_locked)
    if not has_links:
        monkeypatch.setattr(os, "link", refuse_link)
    for name in ("existing", "locked"):
        (tmp_path / name).write_bytes(b"old")
    with pytest.raises(PermissionError, match="Cannot write .*locked"):
        write_files({tmp_path / name: new for name in ("existing", "fresh", "locked")})
    assert listing(tmp_path) == {"existing": b"old", "locked": b"old"}


def test_links_and_permissions_survive(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_bytes(b"old")
    target.chmod(0o640)
    link.symlink_to(target)
    write_files({link: new})
    assert link.is_symlink()
    assert listing(tmp_path) == {"target": b"new", "link": b"new"}
    assert target.stat().st_mode & 0o777 == 0o640


def test_impossible_destinations_are_refused_without_a_trace(tmp_path):
    check_destination(tmp_path / "plan.CSV", [".csv"])
    assert listing(tmp_path) == {}
    with pytest.raises(ValueError, match="must end in one of .csv"):
        check_destination(tmp_path / "plan.xlsx", [".csv"])
    with pytest.raises(FileNotFoundError, match="there is no folder"):
        check_destination(tmp_path / "absent" / "plan.csv", [".csv"])
    (tmp_path / "folder.csv").mkdir()
    with pytest.raises(OSError, match="it is a folder"):
        check_destination(tmp_path / "folder.csv", [".csv"])
