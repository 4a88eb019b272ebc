"""Write the API reference from the docstrings: `python docs/reference.py FOLDER`."""

import functools
import inspect
import re
import sys
from pathlib import Path

import pdoc
from pdoc.doc import Class, Doc, Function, Module, Variable

# What Markdown takes literally: code in backquotes, and an example up to its first empty line.
CODE = re.compile(r"(`[^`]*`|^ *>>>.*(?:\n.+)*)", re.MULTILINE)


def tidy(doc: Doc) -> None:
    """Show what a user calls, without the private classes behind it."""
    parts = CODE.split(doc.docstring)
    # In a formula, a star is an adjoint and not the start of an emphasis.
    parts[::2] = [text.replace("*", "&#42;") for text in parts[::2]]
    doc.docstring = "".join(parts)
    if isinstance(doc, Function):
        # Nearly every argument takes many types, which its description names.
        bare = [each.replace(annotation=each.empty) for each in doc.signature.parameters.values()]
        doc.signature = type(doc.signature)(bare)
    elif isinstance(doc, Variable):
        doc.annotation_str = ""
    elif isinstance(doc, Class):
        doc.bases = [base for base in doc.bases if base[0] in ("builtins", "enum")]
        doc.members = {name: each for name, each in doc.members.items() if is_shown(each, doc)}
        doc.own_members = list(doc.members.values())
    if isinstance(doc, Class | Module):
        for member in doc.own_members:
            tidy(member)


def is_shown(member: Doc, kind: Class) -> bool:
    """Inherited methods are. Fields are not, as the docstring of their class lists them."""
    if member.name == "__init__":
        member.docstring = ""
        return "Args:" in kind.docstring
    if member.name.startswith("_") or not member.taken_from[0].startswith("jaxctrl"):
        return False
    value = inspect.getattr_static(kind.obj, member.name, None)
    return isinstance(member, Function) or isinstance(value, property | functools.cached_property)


def lead_with_the_table(package: Module) -> None:
    """Open with the table of public names, and follow its order."""
    lines = Path(__file__).with_name("api.md").read_text("utf-8").splitlines()
    table = re.sub(r"\[(.*?)\]\(.*?\)", r"\1", "\n".join(row for row in lines if row[:1] == "|"))
    names = re.findall(r"`(\w+)`", table)
    package.members = {name: package.members[name] for name in names if name in package.members}
    package.docstring += "\n\n" + "\n".join(map(with_links, table.splitlines()))


def with_links(row: str) -> str:
    """pdoc links a bare name only within its own module."""
    if not (submodule := re.match(r"\| `(\w+)` \|", row)):
        return row
    page = f"jaxctrl/{submodule[1]}.html"
    names = re.sub(r"`(\w+)`", rf"[`\1`]({page}#\1)", row[submodule.end() :])
    return f"| [`{submodule[1]}`]({page}) |{names}"


def main(folder: Path) -> None:
    lead_with_the_table(Module.from_name("jaxctrl"))
    for name in pdoc.extract.walk_specs(["jaxctrl"]):
        tidy(Module.from_name(name))
    pdoc.render.configure(docformat="google", show_source=False)
    pdoc.pdoc("jaxctrl", output_directory=folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
    print(f"Wrote {Path(sys.argv[1], 'index.html')}")
