"""A signal ends the command at any stage, and leaves the folder as it was."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")

ROOT = Path(__file__).parents[2]
CART = ["steer", "cart.npz", "--x0", "zeros", "--x1", "1,0", "-T", "1", "--json"]
FILES = ["--out", "plan.csv", "--plot", "plan.svg"]
# Python runs this first. At the chosen stage, it says so and enters a call that handles no signal.
STALL = """
import ctypes, os, signal, sys

signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background ignores it.
stage = os.environ["STAGE"]

def stall():
    os.write(1, b"stalled\\n")
    library, mutex = ctypes.CDLL(None), ctypes.create_string_buffer(256)
    library.pthread_mutex_init(mutex, None)
    library.pthread_mutex_lock(mutex)
    library.pthread_mutex_lock(mutex)

def hear(event, details):
    if event == "import" and details[0] == "jax" and stage == "importing":
        stall()
    if event == "import" and details[0] == "jaxctrl._cli.program" and stage == "compiling":
        note = lambda name, *_, **__: "jaxpr_to_mlir" in name and os.write(1, b"stalled\\n")
        sys.modules["jax"].monitoring.register_event_duration_secs_listener(note)

def sync(_, calls=[]):
    calls.append(None)
    if len(calls) == 2:
        stall()

def replace(*paths, replace=os.replace):
    replace(*paths)
    if str(paths[1]).endswith("plan.svg"):
        os.write(1, b"stalled\\n")
        sys.stdin.read()

def hold_the_interpreter(*_, **__):
    os.write(1, b"stalled\\n")
    sum(range(10**15))

sys.addaudithook(hear)
if stage == "checking":
    import scipy.linalg
    scipy.linalg.schur = hold_the_interpreter
if stage == "writing":
    os.fsync = sync
if stage == "renaming":
    os.replace = replace
"""


@pytest.fixture
def work(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(STALL)
    (tmp_path / "jaxctrl").write_text("from jaxctrl._cli import main\nraise SystemExit(main())")
    (folder := tmp_path / "work").mkdir()
    np.savez(folder / "cart.npz", K=0, B=1)
    for name in ("plan.csv", "plan.svg"):
        (folder / name).write_bytes(b"old")
    return folder


def stop(work, start, stage, number, words=(*CART, *FILES)):
    """The status, the last line of the output, and the errors."""
    settings = {
        "PYTHONPATH": os.pathsep.join(map(str, [ROOT, work.parent])),
        "STAGE": stage,
        "JAX_ENABLE_COMPILATION_CACHE": "false",
    }
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    command = [sys.executable, *start, *words]
    with subprocess.Popen(command, cwd=work, env=os.environ | settings, text=True, **pipes) as run:
        try:
            assert run.stdout.readline() == "stalled\n"
            run.send_signal(number)
            out, err = run.communicate(timeout=60)
        finally:
            run.kill()
    return run.returncode, "".join(out.splitlines()[-1:]), err


@pytest.mark.parametrize(
    ("start", "stage", "name"),
    [
        (["-m", "jaxctrl"], "importing", "SIGINT"),
        (["-B", "-mjaxctrl"], "importing", "SIGTERM"),
        (["../jaxctrl"], "importing", "SIGINT"),
        (["-m", "jaxctrl"], "compiling", "SIGINT"),
        pytest.param(["-m", "jaxctrl"], "writing", "SIGTERM", marks=pytest.mark.slow),
    ],
)
def test_a_signal_ends_the_command_and_changes_no_file(work, start, stage, name):
    before = {path: path.read_bytes() for path in work.iterdir()}
    status, out, err = stop(work, start, stage, getattr(signal, name))
    expected, message = (130, "Interrupted.") if name == "SIGINT" else (143, "Terminated.")
    assert (status, err) == (expected, f"jaxctrl: {message}\n")
    assert json.loads(out) == {"ok": False, "error": message}
    assert sorted(work.iterdir()) == sorted(before)
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.slow
def test_a_signal_between_two_renamings_lets_both_files_arrive(work):
    stop(work, ["-m", "jaxctrl"], "renaming", signal.SIGINT)
    assert sorted(path.name for path in work.iterdir()) == ["cart.npz", "plan.csv", "plan.svg"]
    assert (work / "plan.csv").read_text().startswith("t,")
    assert (work / "plan.svg").read_text().endswith("</svg>\n")


@pytest.mark.slow
def test_a_large_check_ends_inside_a_call_that_holds_the_interpreter(work):
    A, B = np.split(np.random.default_rng(0).normal(size=(701, 704)), [701], axis=1)
    np.savez(work / "large.npz", A=A, B=B)
    found = stop(work, ["-m", "jaxctrl"], "checking", signal.SIGINT, ["check", "large.npz"])
    assert found == (-signal.SIGINT, "", "")


def test_another_program_that_imports_the_package_keeps_its_handlers(tmp_path):
    check = "import signal, jaxctrl\nassert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL"
    (tmp_path / "study").mkdir()
    (tmp_path / "study/__init__.py").write_text(check)
    (tmp_path / "study/__main__.py").touch()
    settings = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "study", "-m", "jaxctrl"]
    subprocess.run(command, cwd=tmp_path, env=settings, check=True)
