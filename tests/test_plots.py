"""Plots draw the right numbers, and label them."""

import itertools

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import jaxctrl as jc
from jaxctrl._plots.heat_maps import draw_heat_map


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def marks(axes):
    return [np.asarray(each.get_offsets()) for each in axes.collections if len(each.get_offsets())]


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def assert_nothing_overlaps(figure):
    figure.draw_without_rendering()
    boxes = [each.get_tightbbox() for each in figure.axes + figure.texts + figure.legends]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_curves_and_marks_follow_the_closed_form():
    figure = jc.plot(jc.steer(jc.SecondOrderSystem(0, 1), 0, [1, 0], 1))
    assert [axes.get_ylabel() for axes in figure.axes] == ["position", "velocity", "input"]
    assert figure.axes[-1].get_xlabel() == "time"
    assert "energy 12 " in figure.get_suptitle()
    for axes, polynomial in zip(figure.axes, ([-2, 3, 0, 0], [-6, 6, 0], [-12, 6]), strict=True):
        t, values = axes.lines[0].get_data()
        assert_allclose(values, np.polyval(polynomial, t), rtol=0, atol=1e-13)
    assert_array_equal(marks(figure.axes[0]), [[[0, 0]], [[1, 1]]])
    assert_array_equal(marks(figure.axes[1]), [[[0, 0]], [[1, 0]]])
    assert legend(figure.axes[0]) == ["x1", "start", "target"]


def test_a_complex_discrete_crowd_with_an_output_target():
    A, B, C = 0.9j * np.roll(np.eye(12), 1, 0), np.eye(12, 1), np.eye(2, 12)
    system = jc.LinearSystem(A, B, C, discrete=True)
    plan = jc.steer(system, np.arange(12), [1j, 2], 3, output=True)
    figure = jc.plot(plan)
    outputs, states, inputs = np.reshape(figure.axes, (3, 2))
    assert [axes.get_title() for axes in outputs] == ["real part", "imaginary part"]
    assert inputs[0].get_xlabel() == "step"
    for axes, target in zip(outputs, ([0, 2], [1, 0]), strict=True):
        assert_array_equal(marks(axes)[1], np.column_stack([[3, 3], target]))
        assert_allclose([line.get_ydata()[-1] for line in axes.lines], target, atol=1e-14)
    assert len(states[0].lines) == 12
    # The start's largest entry, 11, comes round to x1 and x2 as 9.9 and 8.9, above x9's 8.
    assert legend(states[1]) == ["x1", "x2", "x10", "x11", "x12", "7 smaller", "start"]
    assert inputs[0].lines[0].get_drawstyle() == "steps-post"
    assert_allclose(inputs[0].lines[0].get_ydata(), plan.u([0, 1, 2, 2]).real[:, 0], atol=1e-14)

    assert_nothing_overlaps(figure)


def test_a_heat_map_has_room_for_long_names_and_colours_for_a_narrow_range():
    energies = 1e-7 * np.array([[100, 101], [np.inf, 100.5]])
    title = "9999 of 10000 nodes driven, T = 1.23457e+06 steps, weighted"
    figure = draw_heat_map(energies, ["W" * 60, "rest"], title)
    assert_nothing_overlaps(figure)
    assert figure.axes[0].bbox.width > figure.bbox.width / 3
    assert_allclose(figure.axes[0].images[0].get_clim(), [1e-5, 1.01e-5])
    assert len(draw_heat_map(np.full((2, 2), np.inf), "ab", title).axes) == 1


@pytest.mark.parametrize(("K", "B", "cause"), [(0, 0, "unreachable"), (-1e7, 1, "overflow")])
def test_a_failed_plan_says_so(K, B, cause):
    figure = jc.plot(jc.steer(jc.SecondOrderSystem(K, B), 1, [2, 0], 1, throw=False))
    figure.draw_without_rendering()
    assert figure.get_suptitle().startswith(f"Failed plan ({cause})")


def test_a_trajectory_without_inputs_has_one_panel():
    (axes,) = jc.plot(jc.simulate(jc.LinearSystem(0.5, discrete=True), 8, 3)).axes
    assert_array_equal(axes.lines[0].get_data(), [[0, 1, 2, 3], [8, 4, 2, 1]])
    assert legend(axes) == ["x1", "start"]


def test_other_objects_are_refused():
    with pytest.raises(ValueError, match="a plan or a trajectory, but got a LinearSystem"):
        jc.plot(jc.LinearSystem(0, 1))
