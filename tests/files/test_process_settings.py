"""Reading a file tells damage without the warning filters, which all threads share."""

import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxctrl as jc


@pytest.mark.parametrize("first", [np.eye(2), 1j * np.eye(2), scipy.sparse.eye(2) * 1j, "word"])
def test_vax_numbers_are_refused_after_any_variable_and_no_filter_is_set(
    tmp_path, monkeypatch, first
):
    path = tmp_path / "model.mat"
    scipy.io.savemat(path, {"first": first}, format="4")
    start = path.stat().st_size
    scipy.io.savemat(path, {"first": first, "A": np.eye(3)}, format="4")
    with monkeypatch.context() as patch:
        patch.setattr(warnings, "catch_warnings", lambda **_: pytest.fail("Swapped the filters"))
        assert (jc.load_matrix(f"{path}:A") == np.eye(3)).all()
        contents = bytearray(path.read_bytes())
        contents[start : start + 4] = (2000).to_bytes(4, "little")
        path.write_bytes(contents)
        with pytest.raises(ValueError, match="damaged"):
            jc.load_matrix(f"{path}:A")
