"""Single formulas of the solvers, against what they must satisfy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import follijax as fj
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


class Switched(fj.FollicleModel):
    onset: float = fj.parameter()

    def maturation(self, t, state):
        return (0.0,)

    def growth(self, t, state):
        return (jnp.where(t < self.onset, 0.1, -0.05),)

    def jump_days(self):
        return (self.onset,)


@pytest.mark.parametrize("method", ["muscl", "upwind"])
def test_a_grid_has_the_derivative_by_a_jump_that_its_steps_hit_exactly(method):
    def size(onset, last_day):
        model = Switched(x0=[4.0], s0=0.4, onset=onset)
        return fj.simulate(model, last_day[None], method=method, cells=32).x[0, 0]

    # The steps are a sixteenth of the span, and their sum is rounded to either side of the jump.
    last_days = np.random.default_rng(0).uniform(2, 9, 15)
    onsets = last_days * np.arange(1, 16) / 16
    slopes = jax.vmap(jax.grad(size))(onsets, last_days)
    sizes = 4 * np.exp(0.1 * onsets - 0.05 * (last_days - onsets))
    np.testing.assert_allclose(slopes, 0.15 * sizes, rtol=1e-5)
