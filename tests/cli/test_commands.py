"""The commands, as a user types them."""

import errno
import json
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxctrl as jc
from jaxctrl._cli import demo, main
from jaxctrl._steering import methods

PNG = b"\x89PNG"
# x'' = u from rest to rest over a unit distance, which costs 12.
CART = "steer cart.npz --x0 zeros --x1 1,0 -T 1"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("cart.npz", K=0, B=1)
    for name in ("plan.csv", "plan.png"):
        Path(name).write_bytes(b"old")


@pytest.fixture
def run(capsys):
    def run(command, status=0):
        before = {path: path.read_bytes() for path in Path().iterdir()}
        found = main(shlex.split(command))
        out, err = capsys.readouterr()
        assert found == status, err
        if status:
            assert err.startswith("jaxctrl: ")
            assert err.endswith(".\n")
            assert err.count("\n") == 1
            assert {path: path.read_bytes() for path in Path().iterdir()} == before
        if "--json" in command:
            return json.loads(out, parse_constant=pytest.fail)
        return err if status else out

    return run


def assert_demo(run, name, *figures):
    out, picture = run(f"demo {name}"), Path(f"demo-{name or 'linear'}.png")
    assert all(figure in out for figure in figures), out
    assert str(picture.absolute()) in out
    assert picture.read_bytes().startswith(PNG)


def test_the_first_demo_prints_its_energy_and_that_of_the_check(run):
    assert_demo(run, "", "1673.5110958", "solver gives energy 1673.5111 ")


@pytest.mark.parametrize(
    ("name", "example", "options"),
    [
        ("semilinear", jc.examples.sharma_george_semilinear, {"lipschitz": 1 / 80}),
        ("pendulum", jc.examples.pendulum, {"bounds": (-1.7, 1.7)}),
        ("satellite", jc.examples.satellite, {}),
    ],
)
def test_the_other_demos_pose_their_problems(run, monkeypatch, name, example, options):
    # The verbs have their own tests on these problems, so here they all answer with one plan.
    plan, problems, asked = jc.steer(jc.SecondOrderSystem(0, 1), 0, [1, 0], 1), [], {}
    monkeypatch.setattr(demo, "steer", lambda *problem: problems.append(problem) or plan)
    for verb in ("contraction", "refine", "verify"):
        monkeypatch.setattr(demo, verb, lambda *_, **more: asked.update(more) or plan)
    monkeypatch.setattr(Figure, "savefig", lambda _, stream, **__: stream.write(PNG))
    assert_demo(run, name, "Plan: ok", "solver gives energy 12 ")
    np.testing.assert_equal(*jax.device_get([jax.tree.leaves(p) for p in (problems, example())]))
    assert asked == options


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("semilinear", ["351.03751", "0.9946"]),
        ("pendulum", ["5.400254", "solver gives energy 5.4689"]),
        ("satellite", ["Plan: ok"]),
        ("cartpole", ["Plan: ok", "violation of the limits"]),
        ("parking", ["Plan: ok", "solver gives energy 11.95"]),
    ],
)
def test_the_other_demos_print_their_figures(run, name, figures):
    assert_demo(run, name, *figures)


def test_steer_saves_a_table_and_a_plot(run):
    out = run(f"{CART} --out plan.csv --samples 3 --plot plan.png")
    assert "Plan: ok" in out
    assert "Saved the plot to plan.png" in out
    table = np.loadtxt("plan.csv", delimiter=",", skiprows=1)
    assert_allclose(table, [[0, 6, 0], [0.5, 0, 0.5], [1, -6, 1]], atol=1e-13)
    assert Path("plan.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize(
    ("states", "distance"),
    [
        ("--x0 ones --x1 -2,0", 3),
        ("--x0 -1e0,0 --x1='[1, 0]'", 2),
        ("--x0 -.5 --x1 '1 0'", 1.5),
        ("--x0 start.npy --x1 target.txt", 4),
        ("--x0 states.mat --x1 states.mat", 5),
        ("--x0 states.mat:far.start --x1 states.mat:X1", 6),
    ],
)
def test_every_way_to_write_a_state(run, states, distance):
    np.save("start.npy", np.float32(1))
    Path("target.txt").write_text("target\n5\n0\n")
    scipy.io.savemat("states.mat", {"X0": 2, "x1": [7, 0], "far": {"start": 1}})
    figures = run(f"steer cart.npz {states} -T 1 --json")
    assert figures["energy"] == pytest.approx(12 * distance**2, rel=1e-13)
    assert (figures["ok"], figures["status"]) == (True, "ok")
    assert figures["miss"] < 1e-13


@pytest.mark.parametrize("option", ["-B -2", "-B gain.csv", "--use B=G"])
def test_the_input_matrix_can_be_supplied(run, option):
    np.savez("cart.npz", K=0, G=2)
    Path("gain.csv").write_text("2")
    assert "give one with -B" in run(CART, 2)
    assert run(f"{CART} {option} --json")["energy"] == pytest.approx(3, rel=1e-13)


@pytest.mark.parametrize(
    ("table", "option", "distance"),
    [
        (",0", "--missing 3", 3),
        ("1,05\n0", "--decimal comma", 1.05),
        ("1.250;0", "--decimal point", 1.25),
        ("x,7\n3,0", "--header", 3),
        ("2024-01-01,4\n2024-01-02,0", "--index", 4),
    ],
)
def test_a_doubtful_table_is_settled_by_the_option_that_is_named(run, table, option, distance):
    Path("target.csv").write_text(table)
    command = f"{CART} --x1 target.csv"
    assert f"({option.removesuffix(' 3')}" in run(command, 2)
    assert run(f"{command} {option} --json")["energy"] == pytest.approx(12 * distance**2, rel=1e-13)


def test_a_model_in_a_struct_or_a_folder(run, tmp_path_factory):
    scipy.io.savemat("carts.mat", {"light": {"K": 0, "B": 2}, "heavy": {"K": 0, "B": 1}})
    assert "(carts.mat:light)" in run(CART.replace("cart.npz", "carts.mat"), 2)
    folder = tmp_path_factory.mktemp("cart")
    for name, text in (("K.csv", "0"), ("B.csv", "2")):
        (folder / name).write_text(text)
    for model, source in (("carts.mat:light", "carts.mat"), (folder, folder / "B.csv")):
        command = CART.replace("cart.npz", shlex.quote(str(model)))
        assert run(f"{command} --json")["energy"] == pytest.approx(3, rel=1e-13)
        assert "is an input" in run(f"{command} --out {shlex.quote(str(source))}", 2)


def test_a_discrete_output_target(run):
    # The input enters the first state, and reaches the second a step later with gain 0.9.
    A, B, C = 0.9j * np.roll(np.eye(12), 1, 0), np.eye(12, 1), np.eye(2, 12)
    np.savez("ring.npz", A=A, B=B, C=C, D=np.ones((2, 1)), Ts=0.1)
    command = "steer ring.npz --x0 zeros --x1 -2i,1 -T 3 --output"
    assert "--discrete" in run(command, 2)
    assert "feedthrough" in run(f"{command} --discrete", 2)
    figures = run(f"{command} --discrete --use D=none --json")
    assert (figures["discrete"], figures["T"]) == (True, 3)
    assert figures["energy"] == pytest.approx(4 + 1 / 0.81, rel=1e-13)


def test_a_failure_to_steer_has_status_1_and_strict_json(run):
    command = f"{CART} -B 0 --out plan.csv --plot plan.png"
    assert "more inputs" in run(command, 1)
    figures = run(f"{command} --json", 1)
    assert (figures["ok"], figures["status"], figures["miss"]) == (False, "unreachable", 1)
    assert (figures["energy"], figures["input_energy"]) == (None, [None])


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("", "required: COMMAND"),
        ("demo nonsense", "invalid choice"),
        ("steer cart.npz --x0 zeros -T 1", "required: --x1"),
        ("steer absent.mat --x0 zeros --x1 ones -T 1", "Cannot read absent.mat"),
        (f"{CART} -T -1e-3", "must be positive"),
        (f"{CART} -T nan", "must be positive"),
        (f"{CART} -T inf", "must be finite"),
        (f"{CART} -T soon", "invalid float"),
        (f"{CART} --x0 1,2,3", "x0 must have 1 number"),
        (f"{CART} --x0 1,,2", "neither a list"),
        (f"{CART} --x0 ''", "neither a list"),
        (f"{CART} --x0 1e999", "must be finite"),
        (f"{CART} --x1 absent.csv", "nor a file"),
        (f"{CART} --output", "has no C"),
        (f"{CART} --use Q=K", "must be one of A, B"),
        (f"{CART} --discrete --continuous", "not allowed"),
        (f"{CART} --samples 5", "only to the --out file"),
        (f"{CART} --out plan.csv --samples 1", "at least 2"),
        (f"{CART} --out plan.csv --samples 1000000000", "over the limit"),
        (f"{CART} --out cart.npz", "is an input"),
        (f"{CART} --out plan.txt", "must end in"),
        (f"{CART} --out plan.csv --plot absent/plan.png", "no folder absent"),
    ],
)
def test_bad_input_gets_one_sentence_before_any_work(run, monkeypatch, command, cause):
    monkeypatch.setattr(methods, "linear_plan", lambda *_: pytest.fail("Steered"))
    assert cause in run(command, 2)


def test_bad_input_is_json_too(run):
    figures = run(f"{CART} -T 0 --json", 2)
    assert figures["ok"] is False
    assert "positive" in figures["error"]


@pytest.mark.parametrize(
    ("victim", "error", "status", "cause"),
    [
        ((np, "savetxt"), OSError(errno.ENOSPC, "No space left on device"), 2, "no space left"),
        ((Figure, "savefig"), MemoryError(), 1, "out of memory"),
        ((np, "savetxt"), KeyboardInterrupt(), 130, "Interrupted"),
        ((Figure, "savefig"), ZeroDivisionError("first\nsecond"), 1, "ZeroDivisionError: first)"),
    ],
)
def test_a_failure_while_writing_changes_no_file(run, monkeypatch, victim, error, status, cause):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(Figure, "savefig", lambda _, stream, **__: stream.write(b"new"))
    monkeypatch.setattr(*victim, fail)
    assert cause in run(f"{CART} --out plan.csv --plot plan.png", status)


@pytest.mark.slow
def test_the_space_station(run, data):
    model = data / "slicot_mor/iss.mat"
    options = "--x0 zeros --x1 ones -T 20 --output --out plan.csv --plot plan.png --json"
    figures = run(f"steer {shlex.quote(str(model))} {options}")
    assert figures["energy"] == pytest.approx(3.50094654e5, rel=1e-8)
    t, u, x = np.split(np.loadtxt("plan.csv", delimiter=",", skiprows=1), [1, 4], axis=1)
    assert_allclose(scipy.io.loadmat(model)["C"] @ x[-1], 1, rtol=1e-11)
    assert np.trapezoid((u**2).sum(axis=1), t[:, 0]) == pytest.approx(3.50094654e5, rel=1e-3)
    assert Path("plan.png").read_bytes().startswith(PNG)
