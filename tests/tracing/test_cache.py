"""The program keeps its compiled code, and is never the worse for it."""

import os
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl._cli import main
from jaxctrl._tracing import cache

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has XDG_CACHE_HOME")

# Four runs in one process, since starting one costs more than all that they compile.
RUNS = """
import pathlib, runpy, sys, jax, jaxctrl
print(jax.config.jax_enable_x64, {"matplotlib", "scipy.io"} & set(sys.modules))
assert jax.config.jax_compilation_cache_dir is None
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
for run in range(4):
    for entry in pathlib.Path().rglob("*-cache") if run == 2 else ():
        entry.write_bytes(entry.read_bytes()[:-9])
    jax.config.update("jax_compilation_cache_dir", None)
    jax.clear_caches()
    hits.clear()
    try:
        runpy.run_module("jaxctrl", run_name="__main__")
    except SystemExit as end:
        entries = list(pathlib.Path().glob("cache/jaxctrl/*/*-cache"))
        print("run", end.code, jax.config.jax_enable_x64, any(hits), bool(entries))
"""

SCRIPT = """
import jax, jaxctrl
jax.jit(lambda x: x + 1)(1.0)
jaxctrl.enable_cache()
jaxctrl.enable_cache()
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
print(f"{jaxctrl.expm([[1.0]])[0, 0]:.3f}", "cache_hits" in events, "cache_misses" in events)
"""


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """What is asked of JAX, which in this process is left as it is."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    values = {"jax_compilation_cache_dir": None, "jax_enable_compilation_cache": True}
    config = type("Config", (), {"values": values, "update": values.__setitem__})
    monkeypatch.setattr(cache, "jax", type("Jax", (), {"config": config}))
    return values


def folder_in_use(settings):
    with cache.compilation_cache():
        return settings["jax_compilation_cache_dir"]


def test_importing_is_light_and_the_program_caches_and_survives_damage(tmp_path):
    np.savez(tmp_path / "model.npz", A=[[0, 1], [-100, 0]], B=[0, 1])
    clean = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    process = subprocess.run(
        [sys.executable, "-c", RUNS, "check", "model.npz"],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=clean
        | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"},
    )
    lines = process.stdout.splitlines()
    assert process.stderr == ""
    assert lines[0] == "False set()"
    assert lines.count("Controllability: controllable") == 4
    ends = ["False True", "True True", "False False", "False True"]
    assert [line for line in lines if line.startswith("run")] == [f"run 0 True {e}" for e in ends]


def test_a_second_script_reads_what_the_first_compiled_and_damage_is_cleared(tmp_path):
    def run():
        clean = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
        process = subprocess.run(
            [sys.executable, "-c", SCRIPT],
            capture_output=True,
            text=True,
            env=clean | {"XDG_CACHE_HOME": str(tmp_path)},
        )
        assert process.stderr == ""
        return process.stdout.split()

    assert run() == ["2.718", "False", "True"]
    assert run() == ["2.718", "True", "False"]
    for entry in tmp_path.glob("jaxctrl/*/*-cache"):
        entry.write_bytes(entry.read_bytes()[:-9])
    assert run()[:2] == ["2.718", "False"]
    assert not list(tmp_path.glob("jaxctrl/*/*-cache"))


@pytest.mark.parametrize(
    ("is_on", "least", "variable", "expected"),
    [(True, 1, None, 0), (True, 1, "1", 1), (True, 5, None, 5), (False, 1, None, 1)],
)
def test_a_script_keeps_the_user_s_folder_and_switches(
    settings, tmp_path, monkeypatch, is_on, least, variable, expected
):
    name = "jax_persistent_cache_min_compile_time_secs"
    monkeypatch.delenv(name.upper(), raising=False)
    if variable:
        monkeypatch.setenv(name.upper(), variable)
    chosen = {"jax_compilation_cache_dir": "mine", "jax_enable_compilation_cache": is_on}
    settings.update(chosen | {name: least})
    jc.enable_cache()
    assert settings == chosen | {name: expected}
    assert not list(tmp_path.iterdir())


def test_a_script_is_told_when_nothing_will_be_kept(settings, tmp_path):
    (tmp_path / "jaxctrl").touch()
    with pytest.warns(UserWarning, match="will not be kept"):
        jc.enable_cache()
    assert settings["jax_compilation_cache_dir"] is None


def test_each_processor_has_a_private_folder(settings, tmp_path, monkeypatch):
    for flags, clock in ("sse2", 1), ("sse2", 2), ("sse2 avx512f", 2):
        listing = f"model name\t: one\ncpu MHz\t\t: {clock}\nflags\t\t: {flags}\n"
        monkeypatch.setattr(cache.Path, "read_text", lambda *_, text=listing, **__: text)
        settings["jax_compilation_cache_dir"] = None
        assert folder_in_use(settings).startswith(str(tmp_path / "jaxctrl"))
    assert [each.stat().st_mode & 0o777 for each in tmp_path.glob("*/*")] == [0o700] * 2


@pytest.mark.parametrize(
    "choice", [{"jax_compilation_cache_dir": "mine"}, {"jax_enable_compilation_cache": False}]
)
def test_the_user_s_settings_stand(settings, tmp_path, choice):
    settings.update(choice)
    before = dict(settings)
    folder_in_use(settings)
    assert settings == before
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_or_trusted_is_not_used(settings, tmp_path):
    (root := tmp_path / "jaxctrl").touch()
    assert folder_in_use(settings) is None
    root.unlink()
    root.mkdir()
    root.chmod(0o777)
    assert folder_in_use(settings) is None


def test_the_oldest_entries_go_and_only_the_cache_s_warnings_are_hidden(
    settings, tmp_path, monkeypatch
):
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    (folder := tmp_path / "jaxctrl" / "other").mkdir(0o700, parents=True)
    folder.parent.chmod(0o700)
    for name, time in ("new-cache", 3), ("old-cache", 1), ("middle-cache", 2), ("notes", 0):
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (time, time))
    with warnings.catch_warnings(record=True, action="always") as shown, cache.compilation_cache():
        for text in ("Error writing persistent compilation cache entry", "Another"):
            warnings.warn(text, stacklevel=1)
    assert [str(each.message) for each in shown] == ["Another"]
    assert {each.name for each in folder.iterdir()} == {"new-cache", "middle-cache", "notes"}


def test_a_call_from_python_turns_on_no_cache_and_knows_the_version(capsys):
    before = jax.config.jax_compilation_cache_dir
    assert main(["check", "absent.npz"]) == 2
    assert jax.config.jax_compilation_cache_dir == before
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"jaxctrl {jc.__version__}\n"
