"""Execute the notebooks, and store their outputs in them.

Run `python notebooks/execute.py [--check] [NOTEBOOK ...]`. An error or a warning in any cell
ends the run. With `--check` they are compiled hastily, and nothing is written.
"""

import argparse
import os
import runpy
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

FOLDER = Path(__file__).resolve().parent


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        # Sockets in a private folder, where no other user can listen.
        config = Config({"KernelManager": {"transport": "ipc", "ip": f"{folder}/kernel"}})
        # On a busy machine, even the start of a kernel can take minutes.
        client = NotebookClient(notebook, config=config, timeout=900, startup_timeout=900)
        client.record_timing, client.coalesce_streams = False, True
        client.execute()
    # Without timings and versions, a notebook changes only when its results do.
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                sys.exit(f"{path.name} wrote to standard error in\n{cell.source}\n\n{output.text}")
    return notebook


def main() -> None:
    parser = argparse.ArgumentParser(description="Execute the notebooks.")
    parser.add_argument("--check", action="store_true", help="leave the files as they are")
    parser.add_argument("notebooks", nargs="*", type=Path, help="the default is all of them")
    arguments = parser.parse_args()
    # Another backend would leave the pictures out.
    os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"
    if arguments.check:
        runpy.run_path(str(FOLDER.parent / "tests" / "low_optimisation.py"))["compile_lightly"]()
    for path in arguments.notebooks or sorted(FOLDER.glob("*.ipynb")):
        notebook = execute(path)
        if not arguments.check:
            nbformat.write(notebook, path)
        print(f"Executed {path.name}", flush=True)


if __name__ == "__main__":
    main()
