import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import norm

import follijax as fj

COW = fj.preset("cow419-wave1-density")
METHODS = ("exact", "muscl", "upwind")
pytestmark = pytest.mark.filterwarnings("ignore::follijax.ModelWarning")


def l1(density, expected):
    return np.abs(density - expected).mean(axis=-1)


@pytest.mark.parametrize("beta", [0, 0.012])
@pytest.mark.parametrize(
    ("method", "in_s_bar", "order_at_a_jump"),
    [("exact", 1e-8, None), ("muscl", 1e-4, 2 / 3), ("upwind", 3e-3, 1 / 2)],
)
def test_each_solver_agrees_with_the_reference(reference, method, in_s_bar, order_at_a_jump, beta):
    rows = reference("cow419-wave1-density").query("beta == @beta")
    x, s, lower, upper = (
        rows[name].to_numpy().reshape(-1, 3) for name in ("x", "s", "lower", "upper")
    )
    wave = fj.simulate(COW.replace(beta=beta), rows.day.unique(), method=method, cells=2500)
    np.testing.assert_allclose(wave.s_bar, s / x, rtol=in_s_bar)
    np.testing.assert_allclose(wave.x, x, rtol=1e-4)
    np.testing.assert_allclose([wave.lower, wave.upper], [lower, upper], atol=1e-8)
    errors = l1(wave.density, oracles.box_averages(lower, upper, x, 2500))
    if method == "exact":
        assert errors.max() < 1e-6
    # a grid smears the edges of a box, and theory says how fast that shrinks: at p / (p + 1) for
    # order p
    else:
        coarse = fj.simulate(COW.replace(beta=beta), rows.day.unique(), method=method, cells=1250)
        coarse_errors = l1(coarse.density, oracles.box_averages(lower, upper, x, 1250))
        assert np.log2(coarse_errors.sum() / errors.sum()) == pytest.approx(
            order_at_a_jump, abs=0.1
        )
    assert wave.density.min() >= (0 if method != "upwind" else -1e-12) and wave.exit_day == np.inf


@pytest.mark.parametrize("form", ["linear", "quadratic"])
@pytest.mark.parametrize(
    ("method", "tolerance"), [("exact", 1e-8), ("muscl", 1e-3), ("upwind", 5e-3)]
)
def test_sisyphe_agrees_with_the_reference_and_the_closed_form(reference, form, method, tolerance):
    rows, model = (
        reference("sisyphe-pair"),
        fj.preset("sisyphe-pair" + "-quadratic" * (form != "linear")),
    )
    wave, t = fj.simulate(model, rows.day, method=method, cells=2000), rows.day.to_numpy()
    s_bar = 0.155 * np.exp(t) / (0.155 * np.exp(t) + 0.845 * np.exp(0.1 * t))
    np.testing.assert_allclose(wave.s_bar, np.c_[s_bar, s_bar], rtol=tolerance)
    np.testing.assert_allclose(wave.x, rows[["x_1", "x_2"]], rtol=2 * tolerance)
    np.testing.assert_allclose(
        np.c_[wave.lower[:, 0], wave.upper[:, 1]],
        rows[[f"{form}_lower", f"{form}_upper"]],
        atol=1e-8,
    )
    if (method, form) == ("exact", "linear"):
        # The closed form: this box grows so tall that the reference's ten digits are worth 1.2e-6
        # in L1.
        half_width = 0.145 * (1 - s_bar) / 0.845
        expected = oracles.box_averages(s_bar - half_width, s_bar + half_width, rows.x_1, 2000)
        assert l1(wave.density[:, 0], expected).max() < 1e-6


def test_characteristics_follow_the_papers_closed_forms():
    t, a, c = np.linspace(0, 6, 13)[:, None], np.array([0.01, 0.2, 0.9]), 0.1
    expected = (np.exp(c * t) * (0.155 - a) - 0.155 * np.exp(t)) / (
        -0.845 * np.exp(c * t) - 0.155 * np.exp(t)
    )
    np.testing.assert_allclose(
        fj.characteristics(fj.preset("sisyphe-pair"), t[:, 0], a)[:, 1], expected, atol=1e-8
    )
    # Quadratic SISYPHE at s̄ = 1.
    model, decay = (
        oracles.Given([1.0], 0.3, lambda t, _: (1 - c, c, -1), lambda t, _: (0,)),
        (a - 1) * np.exp((c - 2) * t),
    )
    np.testing.assert_allclose(
        fj.characteristics(model, t[:, 0], a)[:, 0],
        ((c - 1) * decay + c - a - 1) / (decay + c - a - 1),
        atol=1e-8,
    )


def test_exact_handles_a_function_with_quadratic_g_and_gamma_that_depend_on_time():
    def g(t, _):
        return 0.3 + 0.2 * jnp.sin(t), 0.1, -0.7

    def gamma(t, _):
        return 0.2, -t, 0.8

    def start(m):
        return 1 + jnp.cos(5 * m)

    def backwards(t, y):  # position, and the logarithm of growth over dilution
        m = y[: len(y) // 2]
        return np.r_[
            0.3 + 0.2 * np.sin(t) + 0.1 * m - 0.7 * m**2, 0.2 - t * m + 0.8 * m**2 - (0.1 - 1.4 * m)
        ]

    wave = fj.simulate(oracles.Given([1.0], 0.3, g, gamma), [1.0], cells=4000, initial=start)
    m = (np.arange(4000) + 0.5) / 4000
    inside = (m > wave.lower[0, 0] + 1e-3) & (m < wave.upper[0, 0] - 1e-3)
    origin, log_gain = (
        solve_ivp(backwards, (1, 0), np.r_[m[inside], 0 * m[inside]], rtol=1e-11, atol=1e-12)
        .y[:, -1]
        .reshape(2, -1)
    )
    assert wave.method == "exact" and inside.sum() > 1000
    assert l1(wave.density[0, 0][inside], start(origin) * np.exp(-log_gain)) < 1e-6


def test_upwind_is_the_published_scheme():
    model = COW.replace(beta=0.012)
    s_bar = np.asarray(model.s0 / model.x0)
    start = oracles.box_averages(s_bar / 2, 1.5 * s_bar, model.x0, 120)
    np.testing.assert_allclose(fj.cell_averages(model, 120), start, atol=1e-10)
    density = fj.simulate(model, [10.0], method="upwind", cells=120).density[0]
    np.testing.assert_allclose(
        density, oracles.published_upwind(model.parameters(), start, 10), atol=1e-9
    )


def test_the_operator_serves_diffrax_and_a_batched_rk4_step():
    start, alphas = np.asarray(fj.cell_averages(COW, 60)), np.array([0.02, 0.05])
    step = jax.jit(
        jax.vmap(lambda alpha: fj.rk4_step(fj.Upwind(COW.replace(alpha=alpha)), 0.0, start, 0.05))
    )
    for alpha, density in zip(alphas, step(alphas), strict=True):
        np.testing.assert_allclose(
            density,
            oracles.published_upwind(COW.parameters() | {"alpha": alpha}, start, 0.05),
            atol=1e-10,
        )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(fj.Upwind(COW)), diffrax.Tsit5(), 0, 0.05, 0.01, start
    )
    np.testing.assert_allclose(
        solution.ys[0], oracles.published_upwind(COW.parameters(), start, 0.05), atol=1e-6
    )


@pytest.mark.parametrize(("method", "order"), [("upwind", 1), ("muscl", 2)])
def test_order_of_convergence_on_smooth_data(method, order):
    model = oracles.Given([1.0], 0.3, lambda t, _: (0.4, -0.4), lambda t, _: (jnp.cos(t),))
    errors = []
    for cells in (400, 800):
        wave = fj.simulate(
            model,
            [1.0],
            method=method,
            cells=cells,
            initial=lambda m: jax.scipy.stats.norm.pdf(m, 0.4, 0.06),
        )
        expected = (
            np.diff(norm.cdf(wave.edges, 1 - 0.6 * np.exp(-0.4), 0.06 * np.exp(-0.4)))
            * cells
            * np.exp(np.sin(1))
        )
        errors.append(l1(wave.density[0, 0], expected))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("method", METHODS)
def test_mass_balances_without_growth_even_as_it_leaves(method):
    model = oracles.Given(
        [1.0, 1.0], 0.3, lambda t, _: (jnp.array([0.5, -0.25]) * jnp.cos(t),), lambda t, _: (0.0,)
    )
    start = np.zeros(200)
    start[40:160] = 2.0  # [0.2, 0.8] moves by 0.5 sin t and by −0.25 sin t, and comes back
    wave = fj.simulate(model, [0.2, np.pi / 2, 3.0], method=method, cells=200, initial=start)
    np.testing.assert_allclose(wave.density.mean(axis=-1) + wave.lost, 1.2, rtol=1e-13)
    np.testing.assert_allclose(
        wave.lost, [[0, 0], [0.6, 0.1], [0.6, 0.1]], atol=1e-6 if method == "exact" else 0.02
    )
    assert wave.exit_day == pytest.approx(np.arcsin(0.4), abs=1e-5)


def test_leaving_the_interval_is_reported():
    model = COW.replace(beta=0.012)
    with pytest.warns(fj.ModelWarning, match="day 12.364"):
        assert fj.simulate(model, [14.0]).exit_day == pytest.approx(12.364, abs=5e-4)
    with pytest.warns(fj.ModelWarning, match="day 12.364.*mass of 0.000585"):
        exact = fj.simulate(model, [14.0], cells=50)
    grid = fj.simulate(model, [14.0], method="muscl", cells=2500)
    np.testing.assert_allclose(exact.lost, grid.lost, rtol=0.03, atol=1e-8)
    np.testing.assert_allclose(exact.x, grid.x, rtol=1e-3)


def test_a_dominant_follicle_nears_maturity_one_without_leaving():
    wave = fj.simulate(COW, [100.0], cells=50)
    assert wave.exit_day == np.inf and wave.density[0, 0, -1] == pytest.approx(50 * 15.297)


def test_cubic_g_is_beyond_exact_and_goes_to_muscl():
    model = oracles.Given([1.0], 0.3, lambda t, _: (0.3, 0, 0, -0.3), lambda t, _: (0.1,))
    with pytest.raises(fj.InputError, match="degree 3"):
        fj.simulate(model, [1.0], method="exact")
    wave = fj.simulate(model, [1.0], cells=400)
    parcels = solve_ivp(
        lambda t, m: 0.3 * (1 - m**3), (0, 1), 0.15 + 0.3 * (np.arange(999) + 0.5) / 999, rtol=1e-9
    ).y[:, -1]
    assert wave.method == "muscl" and wave.s_bar[0, 0] == pytest.approx(parcels.mean(), rel=1e-4)
    assert fj.simulate(model, [1.0], order=6).variance[0, 0] == pytest.approx(
        parcels.var(), rel=1e-3
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_gradients_agree_with_finite_differences_under_jit_and_vmap(method):
    def loss(p):
        model = COW.replace(beta=p[0], alpha=p[1], s0_1=p[2])
        wave = fj.simulate(model, [2.0, 5.0], method=method, cells=64)
        return jnp.mean(wave.density**2) + wave.e2.sum()

    point = np.array([0.006, 0.033, 0.31])
    steps = np.diag(1e-6 * point)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(
        np.r_[[point], point + steps, point - steps]
    )
    np.testing.assert_allclose(gradients[0], (values[1:4] - values[4:]) / (2e-6 * point), rtol=2e-4)


@pytest.mark.parametrize("method", ["exact", "upwind"])
@pytest.mark.slow
def test_gradients_reach_a_whole_initial_array(method):
    def loss(start):
        return fj.simulate(COW, [1.0], method=method, cells=50, initial=start).s.sum()

    start = np.asarray(fj.cell_averages(COW, 200)) + 0.1
    direction, value_and_gradient = (
        np.random.default_rng(0).normal(size=start.shape) * 1e-5,
        jax.jit(jax.value_and_grad(loss)),
    )
    difference = (
        value_and_gradient(start + direction)[0] - value_and_gradient(start - direction)[0]
    ) / 2
    assert np.sum(value_and_gradient(start)[1] * direction) == pytest.approx(
        float(difference), rel=1e-4
    )


def test_gradients_reach_what_an_initial_function_closes_over():
    def mass(height):
        return fj.simulate(COW, [0.0], initial=lambda m: height * m).x.sum()

    assert jax.grad(mass)(2.0) == pytest.approx(1.5)


def test_a_fit_recovers_beta_from_snapshots(reference):
    rows = reference("cow419-wave1-density").query("beta > 0 and day in (4, 8)")
    snapshots = oracles.box_averages(rows.lower, rows.upper, rows.x, 100).reshape(2, 3, 100)
    snapshots = snapshots * np.random.default_rng(0).normal(1, 0.02, snapshots.shape)
    optimiser = optax.adam(optax.cosine_decay_schedule(1e-3, 150))

    @jax.jit
    def step(beta, memory):
        slope = jax.grad(
            lambda b: jnp.mean(
                (fj.simulate(COW.replace(beta=b), [4.0, 8.0], cells=100).density - snapshots) ** 2
            )
        )(beta)
        change, memory = optimiser.update(slope, memory)
        return beta + change, memory

    state = np.float64(0), optimiser.init(np.float64(0))
    for _ in range(150):
        state = step(*state)
    assert state[0] == pytest.approx(0.012, rel=0.03)
