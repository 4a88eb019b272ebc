import pytest

from jaxctrl._simulation import running


@pytest.fixture(params=["explicit first", "implicit"])
def either_solver(request, monkeypatch):
    """Run a test of plain calls a second time, with the solver that a trace would take."""
    if request.param == "implicit":
        monkeypatch.setattr(running, "_is_plain", lambda _: False)
