"""Single formulas of the solvers, against what they must satisfy."""

import jax.numpy as jnp
import numpy as np
import pytest

from follijax.solvers.curves import peak_of
from follijax.solvers.densities.fluxes import limited_slope


def test_the_limiter_keeps_each_face_between_its_cells_and_a_smooth_slope_whole():
    behind, ahead = np.random.default_rng(0).normal(size=(2, 1000))
    slope = np.asarray(limited_slope(jnp.array(behind), jnp.array(ahead)))
    assert np.all(np.abs(slope) / 2 <= np.minimum(np.abs(behind), np.abs(ahead)))
    assert not slope[behind * ahead < 0].any()
    assert limited_slope(jnp.array(1.0), jnp.array(1.2)) == pytest.approx(1.1)


def test_the_peak_of_a_parabola_is_exact():
    days = jnp.arange(0, 10, 0.5)
    day, height = peak_of(days, 7 - 3 * (days - 4.2) ** 2)
    assert (day, height) == pytest.approx((4.2, 7))
