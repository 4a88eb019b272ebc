"""Run the Python of a page of the manual."""

import doctest
import re

RUN = re.compile(r"^```(python|pycon)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run(text, name):
    """Run the blocks in turn. What a session shows after its prompts has to come out."""
    names = {}
    for language, code in RUN.findall(text):
        if language == "python":
            exec(compile(code, name, "exec"), names)
            continue
        session = doctest.DocTestParser().get_doctest(code, names, name, name, 0)
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        result = doctest.DocTestRunner(verbose=False, optionflags=flags).run(
            session, clear_globs=False
        )
        assert result.attempted
        assert not result.failed
        names = session.globs


def promised_output(text):
    """The comments that follow calls of `print`."""
    return re.findall(r"^print\(.*  # (.*)", text, re.MULTILINE)
