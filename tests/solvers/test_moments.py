import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from jax.flatten_util import ravel_pytree

import follijax as fj

WAVE1 = fj.preset("cow419-wave1")


def test_the_first_wave_matches_its_reference(reference):
    expected = reference("cow419-wave1")
    wave = fj.simulate(WAVE1, expected.day)
    assert wave.x.dtype == np.float64
    np.testing.assert_allclose(wave.table(), expected, rtol=0, atol=1e-7)


def test_the_estrous_cycle_matches_its_reference(reference):
    expected = reference("bovcycle")
    table = fj.simulate(fj.preset("bovcycle"), expected.day).table()
    assert list(table) == list(expected)
    np.testing.assert_allclose(table, expected, rtol=0, atol=1e-6)


def test_constant_maturation_has_its_closed_form():
    model, days = dataclasses.replace(WAVE1, law="constant"), np.linspace(0, 12, 29)
    expected = 1 - np.outer(
        np.exp(-0.05 * days), 1 - np.array([0.3 / 2.92, 0.2 / 2.79, 0.1 / 2.34])
    )
    wave = fj.simulate(model, days)
    np.testing.assert_allclose(wave.s_bar, expected, atol=1e-8)
    np.testing.assert_allclose(
        wave.e2, oracles.solve(model.parameters(), days, constant=True)[2], atol=1e-7
    )


def test_both_directions_agree_with_finite_differences_of_scipy():
    days = np.array([3.0, 8.0])

    def total(model):
        wave = fj.simulate(model, days)
        return wave.x.sum() + wave.s.sum() + wave.e2.sum()

    reverse, forward = (
        jax.jit(jax.grad(total))(WAVE1).parameters(),
        jax.jacfwd(total)(WAVE1).parameters(),
    )
    for name, value in WAVE1.parameters().items():
        step = 1e-5 * (value or 1)
        up, down = (
            sum(map(np.sum, oracles.solve(WAVE1.parameters() | {name: value + h}, days)))
            for h in (step, -step)
        )
        assert reverse[name] == pytest.approx((up - down) / (2 * step), rel=1e-4, abs=1e-6), name
        assert forward[name] == pytest.approx(reverse[name], rel=1e-8, abs=1e-9)


def test_gradients_stay_finite_as_follicles_vanish():
    def total(model):
        wave = fj.simulate(model, [50.0, 100.0])
        return wave.s.sum() + wave.e2.sum() + wave.s_bar.sum(), wave.x

    gradient = jax.jit(jax.grad(total, has_aux=True))
    for model, smallest in ((WAVE1, 1e-40), (WAVE1.replace(kappa=9e-4, gamma=0.2), 1e-300)):
        slopes, x = gradient(model)
        assert x.min() < smallest and np.isfinite(ravel_pytree(slopes)[0]).all()
        up, down = (total(model.replace(xi=model.xi + step))[0] for step in (1e-3, -1e-3))
        assert slopes.xi == pytest.approx(float(up - down) / 2e-3, rel=1e-4)


@pytest.fixture(scope="module")
def random_waves():
    rng = np.random.default_rng(0)
    models = []
    while len(models) < 40:
        xi, nu, eta, room = (
            rng.uniform(10, 20),
            rng.uniform(1, 3),
            rng.uniform(0.05, 0.6),
            rng.uniform(0.7, 6),
        )
        gamma, x0 = rng.uniform(0.8, 1.5) / xi, rng.uniform(1, 6, 5)
        if (
            0.15 < (room - eta) % 1 < 0.85
        ):  # away from the tipping points, where settling takes for ever
            values = {
                "gamma": gamma,
                "kappa": gamma / room / xi**nu,
                "eta": eta,
                "nu": nu,
                "xi": xi,
            }
            models.append(
                fj.CompetingFollicles(
                    x0, x0 * rng.uniform(0.02, 0.5, 5), alpha=rng.uniform(0.005, 0.05), **values
                )
            )
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    solve = jax.jit(
        jax.vmap(lambda model: fj.simulate(model, np.r_[np.linspace(0, 3, 7), 20, 3000]))
    )
    return models, batch, solve


def test_maturity_stays_below_size_and_size_below_its_limit(random_waves):
    _, batch, solve = random_waves
    waves, xi = solve(batch), np.asarray(batch.xi)[:, None, None]
    x, s = np.asarray(waves.x), np.asarray(waves.s)
    assert waves.ok.all() and (s > 0)[:, :-1].all() and ((s < x) & (x < xi))[:, :7].all()
    assert (s <= x * (1 + 1e-8)).all() and (
        x <= xi * (1 + 1e-8)
    ).all()  # both limits are reached, in the end


def test_sizes_never_cross(random_waves):
    _, batch, solve = random_waves
    ranked = np.take_along_axis(
        np.asarray(solve(batch).x), np.argsort(batch.x0)[:, None, :], axis=2
    )
    assert (np.diff(ranked) > -1e-7).all()


def test_the_number_of_dominant_follicles(random_waves):
    models, batch, solve = random_waves
    reached = np.sum(
        np.asarray(solve(batch).x[:, -1]) > 0.9999 * np.asarray(batch.xi)[:, None], axis=1
    )
    assert reached.tolist() == [int(model.dominant_follicles()) for model in models]
    assert len(set(reached)) >= 4


def test_the_order_of_follicles_has_no_effect(random_waves):
    models, batch, solve = random_waves
    order = np.array([3, 0, 4, 2, 1])
    others = [model.replace(x0=model.x0[order], s0=model.s0[order]) for model in models]
    waves, shuffled = solve(batch), solve(jax.tree.map(lambda *leaves: jnp.stack(leaves), *others))
    np.testing.assert_allclose(shuffled.s, waves.s[..., order], atol=1e-6)
    np.testing.assert_allclose(shuffled.e2, waves.e2, atol=1e-6)


def test_high_moments_are_those_of_the_moving_box(reference):
    rows = reference("cow419-wave1-density").query("beta > 0")
    wave = fj.simulate(
        fj.preset("cow419-wave1-density").replace(beta=0.012), rows.day.unique(), order=6
    )
    for k in range(7):
        expected = (
            rows.x
            * (rows.upper ** (k + 1) - rows.lower ** (k + 1))
            / (k + 1)
            / (rows.upper - rows.lower)
        )
        np.testing.assert_allclose(wave.moment(k).ravel(), expected, rtol=1e-6)
    assert wave.closure is None
    with pytest.raises(fj.InputError, match="order=7"):
        wave.moment(7)


def test_both_sisyphe_forms_give_the_reference_and_the_closure_is_announced(reference):
    expected = reference("sisyphe-pair")
    linear = fj.simulate(fj.preset("sisyphe-pair"), expected.day)
    with pytest.warns(fj.ModelWarning, match="cumulants above order 4"):
        quadratic = fj.simulate(fj.preset("sisyphe-pair-quadratic"), expected.day)
    for wave in (linear, quadratic):
        np.testing.assert_allclose(
            np.c_[wave.x, wave.s], expected[["x_1", "x_2", "s_1", "s_2"]], atol=1e-6
        )
        np.testing.assert_allclose(wave.fsh, 1.5 - 0.75 * expected.s_1 / expected.x_1, atol=1e-7)
    assert "order 4" in quadratic.closure


def test_c2_sets_the_final_maturity():
    model = fj.Sisyphe(x0=[1.0], s0=0.2, alpha0=0.01, k=0.0, s_m=0.9, c1=0.1).replace(c2=0.5)
    # where s̄² = (c₁s̄ + c₂) s̄
    assert fj.simulate(model, 60).s_bar[0, 0] == pytest.approx(0.5 / 0.9)


def test_beta_and_any_f_change_the_variance_but_not_x_or_s(reference):
    days = reference("cow419-wave1").day.to_numpy() / 2
    plain, by_beta = fj.simulate(WAVE1, days), fj.simulate(WAVE1.replace(beta=0.005), days)
    by_f = fj.simulate(
        WAVE1.transformed(lambda t, state: 0.02 * jnp.cos(t) ** 2), days, method="exact", cells=4
    )
    for wave in (by_beta, by_f):
        np.testing.assert_allclose(np.c_[wave.x, wave.s], np.c_[plain.x, plain.s], atol=1e-7)
    assert (by_beta.variance[-1] > 1.2 * plain.variance[-1]).all() and (
        by_f.variance[-1] < 0.8 * plain.variance[-1]
    ).all()


def test_a_solution_that_blows_up_is_an_error():
    model = oracles.Given([1.0], 0.3, lambda t, state: (0.0,), lambda t, state: (state.x,))
    with pytest.raises(fj.ComputationError, match="blows up"):
        fj.simulate(model, [2.0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fj.preset("cow419"), "Did you mean cow419-wave1"),
        (lambda: WAVE1.replace(kapa=1), "Did you mean kappa"),
        (lambda: WAVE1.replace(x0=[1, 2]), "takes 3"),
        (lambda: fj.simulate(WAVE1.replace(eta=1.5), [1]), "0 < eta < 1"),
        (lambda: fj.simulate(WAVE1.replace(s0_2=3), [1]), "s0_2 = 3 must be less than x0_2"),
        (lambda: fj.simulate(WAVE1.replace(x0_1=16), [1]), "less than xi"),
        (lambda: fj.simulate(WAVE1.replace(gamma=np.nan), [1]), "gamma = nan"),
        (lambda: fj.simulate(WAVE1, [2, 1]), "must not decrease"),
        (lambda: fj.simulate(WAVE1, [1], method="upwnd"), "Did you mean upwind"),
        (lambda: fj.simulate(fj.preset("bovcycle"), [1], cells=9), "no density"),
        (lambda: fj.simulate(WAVE1.replace(s0_1=2), [1], cells=9), "2/3"),
        (lambda: fj.simulate(WAVE1, np.arange(1e5), cells=10**7), "GB of memory"),
        (lambda: fj.simulate(WAVE1, [1], initial=fj.Box(0.5, 1.2, 1)), "upper ≤ 1"),
        (lambda: fj.simulate(WAVE1, [1], initial=lambda m: m - 0.5), "not negative"),
        (lambda: fj.simulate(WAVE1, [1], initial=np.ones((2, 9))), "shape"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(fj.InputError, match=message):
        call()
