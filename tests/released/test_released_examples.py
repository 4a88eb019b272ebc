"""The examples in the README and the manual of release 0.1.0 still run.

`examples.txt` holds their code, and is never edited: users have copied it.
"""

import re
from pathlib import Path

import pytest

from tests.pages import RUN, promised_output, run

HERE = Path(__file__).parent
_, *PARTS = re.split(r"^=== (.*)\n", (HERE / "examples.txt").read_text("utf-8"), flags=re.MULTILINE)
RELEASED = dict(zip(PARTS[::2], PARTS[1::2], strict=True))


def is_current(name, code):
    """Whether the page still starts with these blocks, so that `test_docs.py` runs them."""
    page, blocks = HERE.parents[1] / name, RUN.findall(code)
    return page.exists() and RUN.findall(page.read_text("utf-8"))[: len(blocks)] == blocks


def test_every_released_page_is_kept_and_a_change_to_it_would_be_noticed():
    assert len(RELEASED) == 20
    assert sum(len(RUN.findall(code)) for code in RELEASED.values()) == 23
    readme = (HERE.parents[1] / "README.md").read_text("utf-8")
    assert is_current("README.md", readme)
    assert not is_current("README.md", readme.replace("jc.steer", "jc.drive"))
    assert not is_current("docs/absent.md", readme)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in RELEASED if not is_current(name, RELEASED[name])]
)
def test_the_examples_of_a_page_that_has_changed_still_run(name, tmp_path, monkeypatch, capsys):
    code = RELEASED[name]
    monkeypatch.chdir(tmp_path)
    run(code, name)
    if name == "README.md":
        assert capsys.readouterr().out.splitlines() == promised_output(code)
