"""The model over cell age and maturity."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import follijax as fj
from follijax.solvers.densities import age_maturity

REFERENCE = pd.read_csv(Path(__file__).parents[1] / "reference/sisyphe-age-pair.csv")
PAIR = fj.preset("sisyphe-age-pair")


def test_the_pair_follows_the_reference_at_the_defaults():
    found = fj.simulate(PAIR, REFERENCE.day)
    np.testing.assert_allclose(found.table()[list(REFERENCE)], REFERENCE, rtol=0.02)
    assert (
        found.density is None
        and found.cycling[0].tolist() == [1, 1]
        and found.cycling[-1, 0] < 0.01
    )
    integral = np.r_[
        0, np.cumsum(np.diff(REFERENCE.day) * np.convolve(found.s.sum(axis=1), [0.5, 0.5], "valid"))
    ]
    assert float(found.ovulation_day) == pytest.approx(
        np.interp(15, integral, REFERENCE.day), abs=0.1
    )


def test_one_follicle_alone():
    found = fj.simulate(fj.AgeSisyphe(ovulation_threshold=1e3), [4.0, 8.0])
    np.testing.assert_allclose([*found.x[:, 0], found.s[1, 0]], [15.15, 13.07, 9.72], rtol=0.01)
    assert np.isinf(found.ovulation_day)


class SmoothStart(fj.AgeSisyphe):
    def initial_mass_below(self, m):
        return self.x0[:, None] * jax.scipy.special.ndtr((m - 0.6) / 0.05)


def test_the_whole_scheme_is_of_second_order():
    errors = [
        np.abs(fj.simulate(PAIR, REFERENCE.day, cells=cells).table().x_2 - REFERENCE.x_2).max()
        for cells in (64, 128)
    ]
    assert np.log2(errors[0] / errors[1]) > 1.8


def test_maturing_is_of_second_order():
    """Differentiated cells that do not die follow dm/dt = h(m).

    With FSH saturating, that is a Riccati equation.
    """
    model = SmoothStart(k=0.0, u_bar=1e-4)
    high, low = np.sort(np.roots([-1, 0.68, 0.08]))[::-1]
    errors = []
    for cells in (512, 1024, 2048):
        grid = age_maturity.grid_of(model, cells)

        def step(_, masses, grid=grid, cells=cells):
            return age_maturity.matured(model, grid, masses, jnp.ones(1), 1 / cells)

        masses = jax.lax.fori_loop(0, cells, step, age_maturity.initial_masses(model, grid, 2))
        ratio = (grid.edges[0] - high) / (grid.edges[0] - low) * np.exp(high - low)
        origin = np.where(ratio < 1, (high - low * ratio) / (1 - ratio), np.inf)
        errors.append(
            np.abs(masses[0].sum(axis=0) - np.diff(stats.norm.cdf(origin, 0.6, 0.05))).sum()
        )
    assert np.all(-np.diff(np.log2(errors)) > 1.8), errors


def test_ageing_is_of_second_order():
    errors = []
    for ages in (64, 128, 256):
        masses = start = jnp.tile(
            2 + np.sin(2 * np.pi * np.arange(ages) / ages)[None, :, None], (1, 1, 2)
        )
        masses = jax.lax.fori_loop(
            0, 2 * ages, lambda _, y: age_maturity.aged(y, jnp.ones(1), 0.5 / y.shape[1]), masses
        )
        errors.append(np.abs(masses - start)[0, :, 1].mean())
    assert np.all(-np.diff(np.log2(errors)) > 1.8), errors


def test_mass_doubles_at_mitosis_and_is_otherwise_conserved():
    masses = (
        jnp.zeros((1, 16, 4)).at[0, 11].set(1.0)
    )  # in S or M for the two low maturities; differentiated for the rest
    for step in range(1, 9):
        masses = age_maturity.aged(masses, jnp.ones(1), 1 / 16)
        assert masses.sum(axis=1)[0].tolist() == ([1, 1, 1, 1] if step < 5 else [2, 2, 1, 1])
    masses = jnp.asarray(np.random.default_rng(0).uniform(size=(1, 16, 4))).at[0, -1].set(0)
    np.testing.assert_allclose(
        age_maturity.aged(masses, jnp.array([2.7]), 0.02).sum(1), masses.sum(1), rtol=1e-14
    )


def test_a_cycle_of_one_day_doubles_the_follicle_each_day():
    found = fj.simulate(
        fj.AgeSisyphe(gamma1=0.0, gamma2=1.0, tau=0.0, k=0.0), [0.5, 1.5, 2.5], cells=128
    )
    np.testing.assert_allclose(found.x[:, 0], [1.5, 3, 6], rtol=5e-3)


@pytest.mark.parametrize("u_bar", [0.02, 50.0], ids=["maturing", "falling back"])
def test_cells_cross_the_threshold_only_at_the_ages_of_g1(u_bar):
    model = fj.AgeSisyphe(k=0.0, u_bar=u_bar)
    masses = jnp.asarray(np.random.default_rng(1).uniform(size=(1, 8, 32)))
    moved = age_maturity.matured(model, age_maturity.grid_of(model, 32), masses, jnp.ones(1), 0.02)
    assert np.array_equal(moved[0, 4:, :16], masses[0, 4:, :16])
    np.testing.assert_allclose(moved.sum(axis=2), masses.sum(axis=2), rtol=1e-14)
    assert np.all(np.abs((moved - masses)[0, :4, :16].sum(axis=1)) > 1e-4)


def test_the_density_is_non_negative_and_holds_the_mass():
    found = fj.simulate(PAIR, REFERENCE.day, cells=64)
    assert found.density.min() >= 0
    np.testing.assert_allclose(
        (found.density @ np.diff(found.edges)).mean(axis=2), found.x, rtol=1e-12
    )


def test_gradients_agree_with_finite_differences_under_jit_and_vmap():
    def size(values):
        model = fj.AgeSisyphe(gamma2=values[0], k=values[1], tau=values[2])
        return fj.simulate(model, jnp.array([3.0]), cells=32).x[0, 0]

    at, steps = np.array([1.2, 6.0, 1.0]), 1e-6 * np.eye(3)
    above, below = jax.jit(jax.vmap(size))(np.r_[at + steps, at - steps]).reshape(2, 3)
    np.testing.assert_allclose(jax.grad(size)(at), (above - below) / 2e-6, rtol=1e-4)


def test_a_sweep_gives_what_single_solves_give():
    swept = fj.sweep(PAIR, {"k_2": (4.0, 8.0)}, grid=3, days=4.0, cells=32)
    single = [
        fj.simulate(PAIR.replace(k=[6.0, k]), [4.0], cells=32).x[0, 1] for k in (4.0, 6.0, 8.0)
    ]
    np.testing.assert_allclose(swept["x_final_2"], single, rtol=1e-9)


def test_the_command_writes_the_table_and_the_pictures(cli, tmp_path):
    assert cli("simulate", "sisyphe-age-pair", "--cells", "64", "--out", tmp_path)[0] == 0
    table = pd.read_csv(tmp_path / "trajectory.csv")
    assert {"x_1", "s_2", "fsh", "cycling_2"} <= set(table) and (tmp_path / "density.png").exists()
