"""The Python in the README and the manual runs, a page at a time, and their links hold."""

import json
import re
import runpy
from pathlib import Path

import pytest

from tests.pages import RUN, promised_output, run

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md")), ROOT / "experiments" / "README.md"]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
FENCED = re.compile(r"^ *(```+|~~~+) *(\w*).*?\n(.*?)^ *\1", re.MULTILINE | re.DOTALL)
INDENTED = re.compile(r"^(?: {4}|\t).*", re.MULTILINE)
# Formulas and printed results are set in blocks too, so Python is told by what only it has.
PYTHON = re.compile(
    r"^\s*(>>>|import \w|from \S+ import |def \w+\(|print\(|assert )"
    r"|\b(jc|jaxctrl|jax|jnp|np|plan|system)\.[\w.]+\(",
    re.MULTILINE,
)


def python_that_is_not_run(text):
    rest = RUN.sub("", text)
    fenced = [
        body
        for _, language, body in FENCED.findall(rest)
        if language.lower().startswith(("py", "ipy")) or PYTHON.search(body)
    ]
    return fenced + list(filter(PYTHON.search, INDENTED.findall(FENCED.sub("", rest))))


def anchors(page):
    titles = re.findall(r"^#+ (.*)", FENCED.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES[1:] if RUN.search(page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page.read_text("utf-8"), page.name)


def test_a_session_with_a_wrong_result_fails():
    run("```python\nx = 1\n```\n```pycon\n>>> x + 1\n2\n```", "right")
    with pytest.raises(AssertionError):
        run("```pycon\n>>> 1 + 1\n3\n```", "wrong")


def test_the_readme_prints_what_its_comments_say(capsys):
    text = README.read_text("utf-8")
    run(text, README.name)
    expected = promised_output(text)
    assert expected
    assert capsys.readouterr().out.splitlines() == expected


def test_the_picture_of_the_readme_can_be_redrawn(tmp_path):
    runpy.run_path(str(ROOT / "docs" / "chain.py"))["main"](tmp_path / "chain.png")
    assert (tmp_path / "chain.png").read_bytes().startswith(b"\x89PNG")


def test_no_page_has_python_that_is_not_run():
    found = {page: python_that_is_not_run(page.read_text("utf-8")) for page in PAGES}
    assert not {name: blocks for name, blocks in found.items() if blocks}


@pytest.mark.parametrize(
    ("text", "escapes"),
    [
        ("```py\nx = 1\n```", True),
        ("```\n>>> 1\n```", True),
        ("~~~python\nx = 1\n~~~", True),
        ("- Item\n\n  ```python\n  x = 1\n  ```", True),
        ("```\nplan = jc.steer(*problem)\n```", True),
        ("Text\n\n    import jaxctrl\n", True),
        ("```python\nif True:\n    print(1)\n```", False),
        ("```sh\njaxctrl steer model.mat --out plan.csv\n```", False),
        ("Text\n\n    k(t, s) = S(t - s)\n", False),
    ],
)
def test_python_that_would_escape_is_noticed(text, escapes):
    assert bool(python_that_is_not_run(text)) == escapes


def test_links_lead_somewhere():
    for page in [*PAGES, *NOTEBOOKS]:
        text = FENCED.sub("", page.read_text("utf-8"))
        for path, anchor in re.findall(r"\]\(([\w/.-]*[./][\w/.-]*)?(?:#([\w-]+))?\)", text):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {path}#{anchor}"


def test_the_readme_lists_every_page_and_notebook():
    text = README.read_text("utf-8")
    files = [*PAGES[1:], *NOTEBOOKS]
    assert not [file.name for file in files if f"({file.relative_to(ROOT).as_posix()})" not in text]


def test_the_make_targets_in_the_docs_are_those_of_the_makefile():
    (targets,) = re.findall(r"^\.PHONY: (.*)", (ROOT / "Makefile").read_text("utf-8"), re.MULTILINE)
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    assert set(re.findall(r"`make ([\w-]+)", text)) == set(targets.split())


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_is_stored_with_the_outputs_of_one_run_and_no_paths(path):
    notebook = json.loads(path.read_text("utf-8"))
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    for cell in cells:
        pictures = [each.get("data", {}).pop("image/png", None) for each in cell["outputs"]]
        assert len(list(filter(None, pictures))) == "".join(cell["source"]).count("plt.show()")
    assert not re.findall(
        r"(?<![\w.])/\w+/\w+|\b[A-Z]:\\", json.dumps(notebook).replace("\\n", " ")
    )
