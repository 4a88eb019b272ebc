"""Sample times resolve a signal, checked on closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxctrl as jc
from jaxctrl._files.samples import sample


def result(u=np.zeros_like, x=np.zeros_like, T=1.0, discrete=False):
    return SimpleNamespace(
        system=jc.LinearSystem(0, 1, discrete=discrete),
        T=T,
        u=lambda t: u(t)[:, None],
        x=lambda t: x(t)[:, None],
    )


@pytest.mark.parametrize(("name", "tolerance"), [("u", 1e-3), ("x", 1e-2)])
@pytest.mark.parametrize(
    "signal",
    [
        lambda t: np.sin(300 * t),
        lambda t: np.exp(1e9 * (t - 1)),
        lambda t: 1e-30 * np.exp(-1e5 * t) * np.exp(3e5j * t),
    ],
)
def test_straight_lines_between_samples_follow_the_signal(signal, name, tolerance):
    samples = sample(result(**{name: signal}))
    assert samples.resolved
    assert (samples.t[0], samples.t[-1]) == (0, 1)
    assert (np.diff(samples.t) > 0).all()
    near = np.geomspace(1e-13, 1, 20_000)
    t = np.concatenate([near, 1 - near, np.linspace(0, 1, 100_003)])
    error = abs(np.interp(t, samples.t, getattr(samples, name)[:, 0]) - signal(t))
    # The probe sees 94 % of a parabola's largest deviation, and less of an exponential's.
    assert error.max() < 1.2 * tolerance * abs(signal(t)).max()


@pytest.mark.parametrize(("frequency", "rows"), [(1, 1001), (150, 2001), (300, 4001)])
def test_spacing_is_even_when_that_is_enough(frequency, rows):
    samples = sample(result(u=lambda t: np.sin(frequency * t)))
    assert_allclose(samples.t, np.linspace(0, 1, rows), rtol=0, atol=3e-16)


def test_a_signal_that_vanishes_on_the_grid_is_not_taken_for_resolved():
    assert not sample(result(u=lambda t: np.sin(2 * np.pi * 4000 * t))).resolved


def test_a_jump_is_pinned_down_and_the_search_ends():
    samples = sample(result(u=lambda t: 1.0 * (t > 1 / 3)))
    assert abs(samples.t - 1 / 3).min() < 1e-14


def test_discrete_time_has_every_step():
    assert_array_equal(sample(result(T=700, discrete=True)).t, np.arange(701))


def test_too_many_steps_are_thinned_only_in_the_middle():
    samples = sample(result(T=10**9, discrete=True))
    assert not samples.resolved
    assert len(samples.t) <= 32_000
    assert_array_equal([samples.t[:8000], 10**9 - samples.t[:-8001:-1]], [np.arange(8000)] * 2)
