"""Stiff equations, vectors, names and failure in plain ODEs."""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain_models import Decay, animal
from scipy import stats
from scipy.integrate import solve_ivp

import follijax as fj


def robertson(k, a, b, c):
    return 1e4 * b * c - k * a, k * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b


class Robertson(fj.OdeModel):
    k: float = fj.parameter()

    def initial_values(self):
        return {"a": 1.0, "b": 0.0, "c": 0.0}

    def rates(self, t, y):
        return dict(zip("abc", robertson(self.k, y["a"], y["b"], y["c"]), strict=True))


def radau(k):
    return solve_ivp(
        lambda t, y: robertson(k, *y), (0, 400), [1, 0, 0], "Radau", rtol=1e-11, atol=1e-15
    ).y[:, -1]


def test_robertsons_problem_needs_no_flag():
    wave = fj.simulate(Robertson(k=0.04), [400.0])
    np.testing.assert_allclose([wave.a[0], wave.b[0], wave.c[0]], radau(0.04), rtol=1e-7)
    objective = fj.Objective(fj.Cow("a", series={"a": [(0, 1.0), (400, 0.0)]}), Robertson(k=0.04))
    slope = jax.jit(jax.grad(lambda k: objective.residuals(Robertson(k=k))["a"][1]))(0.04)
    assert slope == pytest.approx((radau(0.040004)[0] - radau(0.039996)[0]) / 8e-6, rel=1e-5)
    table = fj.sweep(Robertson(k=0.04), {"k": (0.02, 0.06)}, grid=3, days=400)
    np.testing.assert_allclose(table.a_final, [radau(k)[0] for k in table.k], atol=2e-5)
    with pytest.raises(fj.ComputationError, match="stiff"):
        fj.simulate(Robertson(k=0.04), [4000.0], solver="Tsit5")
    with pytest.raises(fj.InputError, match="Kvaerno5"):
        fj.simulate(Robertson(k=0.04), [400.0], solver="Euler")


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_the_gradient_of_a_failed_solve_is_nan_and_spares_the_rest_of_a_batch(mode):
    class Bursts(Decay):
        def rates(self, t, y):
            return {"y": self.k * y["y"] ** 2}

    slope = jax.grad(
        lambda k: fj.simulate(Bursts(k=k, y0=1.0), [2.0], derivatives=mode, solver="Tsit5").y[0]
    )
    np.testing.assert_allclose(jax.vmap(slope)(jnp.array([0.1, 5.0])), [3.125, np.nan])


@jax.custom_jvp
def hidden_step(value):
    return jnp.where(value > 2, 1.0, 0.0)


hidden_step.defjvp(lambda given, tangent: (hidden_step(*given), 0 * tangent[0]))


@pytest.mark.parametrize(
    ("function", "jumps"),
    [
        (lambda y: jnp.searchsorted(jnp.array([2.0]), y), True),
        (lambda y: jnp.argsort(jnp.stack([y, 2.0]))[0], True),
        (lambda y: jnp.signbit(y - 2), True),
        (lambda y: jnp.arctan2(y - 2, -1.0), True),
        (hidden_step, True),
        (
            lambda y: (
                jax.nn.relu(y)
                + jax.nn.softplus(y)
                + jax.nn.gelu(y)
                + jnp.clip(y, 0, 2)
                + jnp.abs(y)
            ),
            False,
        ),
        (
            lambda y: (
                jnp.sort(jnp.stack([y, 2.0]))[0] + jnp.interp(y, jnp.arange(3.0), jnp.ones(3))
            ),
            False,
        ),
    ],
)
def test_whatever_is_not_known_to_be_continuous_counts_as_a_switch(function, jumps):
    class Switching(Decay):
        def rates(self, t, y):
            return {"y": self.k * function(y["y"])}

    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        jax.eval_shape(
            jax.grad(lambda k: fj.simulate(Switching(k=k, y0=1.0), [2.0], solver="Tsit5").y[0]), 0.1
        )
    assert any(warning.category is fj.ModelWarning for warning in told) == jumps


def test_any_name_works():
    names = ["e2", "x", "s", "S", "density", "variance", "days", "day", "ok"]

    class Named(Decay):
        def initial_values(self):
            return {name: float(k) for k, name in enumerate(names, 1)}

        def rates(self, t, y):
            return {name: -self.k * level for name, level in y.items()}

    wave, expected = fj.simulate(Named(k=1, y0=1), [1.0]), np.arange(1, 10) / np.e
    np.testing.assert_allclose([wave[name][0] for name in names], expected)
    np.testing.assert_allclose([getattr(wave, name)[0] for name in names[:6]], expected[:6])
    np.testing.assert_allclose(wave.table().iloc[0], [1, *expected])
    assert len(fj.plot_trajectory(wave).axes) >= 9


def test_a_transit_chain_is_one_variable():
    class Transit(Decay):
        def initial_values(self):
            return {"chain": jnp.zeros(4)}

        def dosing(self):
            return {"chain": fj.Doses([0.0], self.y0 * jnp.eye(4)[:1])}

        def rates(self, t, y):
            return {"chain": self.k * (jnp.r_[0, y["chain"][:-1]] - y["chain"])}

        def observables(self, t, y):
            return {"y": y["chain"][-1], "chain": y["chain"]}

    days = np.arange(9.0)
    expected = 5 * stats.poisson.pmf(np.arange(4), 0.8 * days[:, None])
    np.testing.assert_allclose(fj.simulate(Transit(k=0.8, y0=5), days).chain, expected, atol=1e-8)
    assert fj.fit(
        animal(days, expected[:, 3]), model=Transit(k=1, y0=2)
    ).parameters == pytest.approx({"k": 0.8, "y0": 5})
    table = fj.sweep(Transit(k=0.8, y0=5), {"k": (0.5, 1.0)}, grid=3, days=8, step=1)
    np.testing.assert_allclose(table.chain_peak_day_4, 3 / table.k, rtol=1e-3)
    np.testing.assert_allclose(table.chain_2[2], 5 * stats.poisson.pmf(1, days), atol=1e-4)
    assert set(fj.sensitivities(Transit(k=0.8, y0=5), days).output) == {
        f"chain_{k}" for k in range(1, 5)
    }


def test_no_solver_fitter_or_sweep_asks_which_model_it_has():
    kinds = "AgeSisyphe", "OdeModel", "FollicleModel", "CompetingFollicles", "LifeCycle", "Sisyphe"
    for layer in ("solvers", "fitting", "sweeps"):
        for path in (Path(fj.__file__).parent / layer).rglob("*.py"):
            tests = [
                line
                for line in path.read_text(encoding="utf-8").splitlines()
                if "isinstance(" in line
            ]
            assert not [line for line in tests if any(kind in line for kind in kinds)], path
