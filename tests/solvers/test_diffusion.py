"""Diffusion in maturity, and fits to what only a density predicts."""

import numpy as np
import pytest
from scipy import stats

import follijax as fj

EDGES = np.linspace(0, 1, 11)


class Drifting(fj.FollicleModel):
    """g = a − (a + b) m, whose density tends to Beta(a / D, b / D)."""

    spread: float = fj.parameter(fit="cell maturity")
    a: float = fj.parameter(default=0.6, fit=None)
    b: float = fj.parameter(default=0.9, fit=None)

    def maturation(self, t, state):
        return self.a, -(self.a + self.b)

    def growth(self, t, state):
        return (0.0,)

    def maturity_diffusion(self, t, state):
        return self.spread


def test_the_stationary_density_and_moments_are_those_of_the_beta_law():
    model, law = Drifting(x0=[2.0], s0=0.4, spread=0.2), stats.beta(3, 4.5)
    moments = fj.simulate(model, [15.0], order=3)
    np.testing.assert_allclose(
        [moments.moment(k)[0, 0] / 2 for k in (1, 2, 3)], [law.moment(k) for k in (1, 2, 3)]
    )
    assert (moments.lower[0, 0], moments.upper[0, 0], moments.exit_day) == (0, 1, np.inf)
    wave = fj.simulate(model, [15.0], cells=100)
    np.testing.assert_allclose(
        wave.density[0, 0] / 2, 100 * np.diff(law.cdf(wave.edges)), atol=2e-3
    )
    with pytest.raises(fj.InputError, match="'exact' cannot"):
        fj.simulate(model, [1.0], method="exact")


@pytest.mark.parametrize(("method", "order"), [("muscl", 1.5), ("upwind", 0.9)])
def test_the_grids_moments_converge_to_the_moment_solvers(method, order):
    model = Drifting(x0=[2.0], s0=0.4, spread=0.1)
    moments = fj.simulate(model, [1.0])
    errors = [
        abs(fj.simulate(model, [1.0], method=method, cells=n).variance - moments.variance).max()
        for n in (50, 200)
    ]
    assert errors[1] < errors[0] / 4**order and errors[1] < 0.05 * moments.variance.max()


def test_diffusion_leaves_sizes_and_maturities_alone():
    plain = fj.preset("cow419-wave1-density")
    still, spreading = (
        fj.simulate(model, [6.0]) for model in (plain, plain.replace(cell_diffusion=0.02))
    )
    np.testing.assert_allclose([spreading.x, spreading.s], [still.x, still.s], rtol=1e-8)
    assert (spreading.variance > 5 * still.variance).all()


def test_a_fit_recovers_the_diffusion_from_cells_that_move_at_random(tmp_path):
    """The cells follow dm = g dt + √(2 D m (1 − m)) dW, which no solver of the package knows."""
    rng, histograms = np.random.default_rng(0), []
    cells = rng.uniform(0.1, 0.3, (3, 3000))
    for step in range(1, 3001):
        cells += (0.6 - 1.5 * cells) * 1e-3 + np.sqrt(
            2e-4 * np.clip(cells * (1 - cells), 0, 1)
        ) * rng.normal(size=cells.shape)
        if step % 1000 == 0:
            histograms.append(
                fj.Histogram(
                    step / 1000, "A", EDGES, np.histogram(cells[step // 1000 - 1], EDGES)[0]
                )
            )
    cow, start = fj.Cow("a", histograms=histograms), Drifting(x0=[2.0], s0=0.4, spread=0.04)
    result = fj.fit(cow, model=start, fix={"x0": 2.0, "s0": 0.4}, from_day=0, cells=96)
    assert abs(result.parameters["spread"] - 0.1) < 3 * result.standard_errors["spread"] < 0.01
    assert result.rating("cell maturity") == "good"
    fj.save_fit(result, tmp_path / "fit.json")
    assert fj.load_fit(tmp_path / "fit.json", model=start).cow == cow


@pytest.mark.slow
def test_a_fit_recovers_beta_from_histograms():
    truth, rng = fj.preset("cow419-wave1-density").replace(beta=0.012), np.random.default_rng(0)
    days, edges = np.arange(9.0), np.linspace(0, 1, 41)
    wave = fj.simulate(truth, days, cells=40)
    shares = np.asarray(wave.density[-1] / wave.density[-1].sum(axis=1, keepdims=True))
    histograms = [
        (8, name, edges, rng.multinomial(2000, own))
        for name, own in zip("ABC", shares, strict=True)
    ]
    rows = [
        (day, name, x)
        for day, sizes in zip(days, wave.x, strict=True)
        for name, x in zip("ABC", sizes, strict=True)
    ]
    fixed = {
        name: value
        for name, value in truth.parameters().items()
        if name not in ("beta", "alpha", "xi")
    }
    result = fj.fit(
        fj.Cow("a", rows, histograms=histograms),
        model=truth.replace(beta=0.0, alpha=0.03),
        fix=fixed,
        free=["beta"],
    )
    assert abs(result.parameters["beta"] - 0.012) < 3.5 * result.standard_errors["beta"] < 0.002


@pytest.mark.slow
def test_a_fit_recovers_two_parameters_of_the_model_over_age():
    days, truth = np.arange(0, 4.1, 0.5), fj.AgeSisyphe(gamma2=1.0, tau=0.85)
    wave = fj.simulate(truth, days, cells=64)
    cow = fj.Cow(
        "a",
        [(day, "F", x) for day, x in zip(days, wave.x[:, 0], strict=True)],
        series={"fsh": np.c_[days, wave.fsh]},
    )
    result = fj.fit(cow, model=fj.AgeSisyphe(), free=["gamma2", "tau"], cells=64)
    np.testing.assert_allclose([result.model.gamma2, result.model.tau], [[1.0], [0.85]], rtol=1e-3)
    assert fj.Objective(cow, truth, cells=64).loss(truth) < 1e-6
