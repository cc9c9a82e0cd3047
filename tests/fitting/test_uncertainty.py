import jax
import numpy as np
import oracles
import pytest
from oracles import observed, residuals
from scipy import stats
from scipy.optimize import least_squares

import follijax as fj
from follijax.fitting.problem import Problem
from follijax.fitting.search.multistart import Searcher
from follijax.fitting.uncertainty import design, profiles
from follijax.fitting.uncertainty.determination import determine, student_975
from follijax.models.parameters import Search

TRUTH = oracles.truth()
SIZES = ("gamma", "kappa", "eta", "nu", "xi", "x0_1", "x0_2", "x0_3")
FIXED_SIZES = {name: TRUTH.parameters()[name] for name in SIZES}
COW = observed(TRUTH, scans=range(13), bloods=np.arange(0, 12.1, 0.5), noise=(0.15, 0.04), limit=1)


def test_students_quantile():
    for freedom in (*range(1, 15), 50, 1000):
        assert student_975(freedom) == pytest.approx(stats.t.ppf(0.975, freedom), abs=2e-4)


def test_cow_419s_profiles(cow419):
    result = fj.fit(cow419, intervals="profile")
    assert result.intervals["xi"] == (pytest.approx(14.07, abs=0.03), None) and result.intervals[
        "nu"
    ] == (None, None)
    assert result.profiles["xi"].limit == pytest.approx(0.56679, abs=1e-5)
    assert set(result.intervals) == set(result.standard_errors) >= {"gamma", "kappa"}


@pytest.mark.parametrize("name", ["kappa", "xi", "x0_2"])
def test_scipy_finds_the_threshold_at_each_end_of_a_profile(name):
    result = fj.fit(COW, intervals="profile", fix={"eta": 0.1})
    best, others = result.parameters, [other for other in SIZES if other not in (name, "eta")]
    n, freedom = result.size.n, result.size.n - 7
    for end in result.intervals[name]:

        def misfit(u, end=end):
            return residuals(
                best
                | {name: end}
                | {o: best[o] * np.exp(v) for o, v in zip(others, u, strict=True)},
                COW,
                0,
            )["size"]

        squares = 2 * least_squares(misfit, np.zeros(6), x_scale=0.02, ftol=1e-5).cost
        assert squares == pytest.approx(
            n * result.size.rmsd**2 * (1 + stats.f.ppf(0.95, 1, freedom) / freedom), rel=3e-3
        )


def test_a_profile_adopts_a_better_optimum():
    good = fj.fit(COW)
    problem = Problem(COW, None, good.settings)
    stage = problem.stages[0]
    poor = np.array(
        [
            [
                (good.parameters | {"nu": 2.8, "kappa": 6e-5}).get(name, 0.0)
                for name in problem.space.names
            ]
        ]
    )
    unpolished = Problem(
        COW, None, type(good.settings)(**vars(good.settings) | {"gauss_newton": False})
    )
    found = Searcher(unpolished, stage, problem.space_for(stage, poor[0])).finish(poor, np.zeros(1))
    improved = profiles.profile(
        problem, found, determine(problem, found), np.random.default_rng(0)
    ).found
    assert found.best.loss > 2 * good.size.rmsd and improved.best.loss == pytest.approx(
        good.size.rmsd, rel=1e-5
    )


def test_standard_errors_and_aicc_are_the_textbook_ones():
    result = fj.fit(COW, fix=FIXED_SIZES)
    best, names = result.parameters, ("alpha", "epsilon", "e2_0")
    r = residuals(best, COW, 0)
    jacobian = np.array(
        [
            (residuals(best | {n: best[n] + 1e-7}, COW, 0)["estradiol"] - r["estradiol"]) / 1e-7
            for n in names
        ]
    ).T
    errors = np.sqrt(
        np.diag(np.linalg.inv(jacobian.T @ jacobian)) * np.sum(r["estradiol"] ** 2) / (25 - 3)
    )
    assert [result.standard_errors[name] for name in names] == pytest.approx(errors, rel=1e-3)
    likelihood = sum(
        stats.norm.logpdf(r[name], 0, oracles.rmsd(r[name])).sum() for name in ("size", "estradiol")
    )
    assert result.aicc == pytest.approx(
        -2 * likelihood + 10 + 60 / (25 + result.size.n - 6), abs=1e-4
    )
    assert fj.fit(COW, fix={"nu": 1.0}).aicc > fj.fit(COW, fix={"nu": 2.0}).aicc + 10


def test_the_bootstrap_carries_both_stages_and_holds_the_truth(tmp_path):
    result, alone = (
        fj.fit(COW, intervals="bootstrap", resamples=200, fix=fix) for fix in ({}, FIXED_SIZES)
    )
    boot, days = result.bootstrap, np.linspace(0, 12, 12001)
    assert np.ptp(result.intervals["epsilon"]) > 1.5 * np.ptp(alone.intervals["epsilon"])
    assert np.ptp(alone.intervals["alpha"]) == pytest.approx(
        3.92 * alone.standard_errors["alpha"], rel=0.2
    )
    x, _, e2 = oracles.solve(result.parameters, days)
    assert boot.events == pytest.approx(
        {
            "deviation_day": days[x[:, 1].argmax()],
            "e2_peak_day": days[e2.argmax()],
            "e2_peak": e2.max(),
        },
        abs=5e-3,
    )
    assert all(
        boot.event_intervals[name].lower < value < boot.event_intervals[name].upper
        for name, value in boot.events.items()
    )
    true_x = oracles.solve(TRUTH.parameters(), np.array(boot.days))[0]
    assert np.mean((boot.bands["x"].lower < true_x) & (true_x < boot.bands["x"].upper)) > 0.8
    assert boot.dominant_probabilities == [0, 1, 0, 0]
    fj.save_fit(result, tmp_path / "fit.json")
    assert fj.load_fit(tmp_path / "fit.json").bootstrap == boot


def test_hidden_maturities_show_in_the_fall_of_estradiol_but_not_in_its_rise():
    model, known = TRUTH.replace(s0_1=0.9), FIXED_SIZES | {"alpha": 0.05, "epsilon": 1.0}
    whole, rising = (
        fj.fit(
            observed(model, bloods=np.linspace(0, end, 20), noise=(0, noise)),
            fix=known,
            free=["s0"],
        )
        for end, noise in ((11, 0.005), (2, 0.05))
    )
    assert (
        whole.intervals["s0_1"].lower < 0.9 < whole.intervals["s0_1"].upper
        and "s0_1" not in whole.poorly_determined
    )
    assert {"s0_1", "s0_2", "s0_3"} <= set(rising.poorly_determined)
    assert (
        "cannot tell the initial maturities" in str(rising)
        and str(rising).split("s0_1 (F1)")[1].split()[0] == "?"
    )


def test_the_best_sample_for_initial_estradiol_is_the_first(simulated_fit):
    assert fj.suggest_samples(simulated_fit, 2, ["e2_0"]) == [0.0, 0.25]
    assert all(6 < day < 11 for day in fj.suggest_samples(simulated_fit, 3, ["alpha"]))
    with pytest.raises(fj.InputError, match="Did you mean alpha"):
        fj.suggest_samples(simulated_fit, 3, ["alfa"])


def test_sensitivities_agree_with_finite_differences():
    table = fj.sensitivities(TRUTH, [2.0, 6.0]).set_index(["parameter", "output", "day"])
    p = TRUTH.parameters()
    up, down = (oracles.solve(p | {"x0_2": p["x0_2"] + h}, np.array([6.0])) for h in (1e-5, -1e-5))
    x, s, e2 = ((a - b)[0] / 2e-5 for a, b in zip(up, down, strict=True))
    found = [table.derivative["x0_2", output, 6.0] for output in ("x_1", "s_3", "e2")]
    assert found == pytest.approx([x[0], s[2], e2], rel=1e-4) and len(table) == 15 * 7 * 2
    assert table.scaled["x0_2", "e2", 6.0] == pytest.approx(e2 * 4.2, rel=1e-4)


class Exponential(fj.FollicleModel):
    rate: jax.Array = fj.parameter()

    def maturation(self, t, state):
        return (0.0,)

    def growth(self, t, state):
        return (self.rate,)


def test_the_bootstrap_restores_the_noise_that_few_points_hide_and_leaves_ends_open():
    """Four points and two parameters: the residuals are smaller than the noise by √2, and Student's t is 4.303."""
    cow = fj.Cow("c", [(0, "F", 5.02), (1, "F", 6.07), (2, "F", 7.5), (3, "F", 9.09)])
    options = {
        "model": Exponential([5.0], 0.5, 0.2),
        "intervals": "bootstrap",
        "resamples": 8000,
        "starts": 4,
    }
    result = fj.fit(cow, **options)
    assert np.ptp(result.intervals["rate"]) == pytest.approx(
        2 * 4.303 * result.standard_errors["rate"], rel=0.08
    )
    at_start = np.array(result.bootstrap.bands["x"])[
        :, 0
    ]  # unlike an interval, a band is the refits' alone
    assert np.ptp(at_start) == pytest.approx(2 * 4.303 * result.standard_errors["x0_1"], rel=0.08)
    lower, upper = fj.fit(
        cow, bounds={"rate": (0.1, result.parameters["rate"] + 1e-3)}, **options
    ).intervals["rate"]
    assert upper is None and lower == pytest.approx(result.intervals["rate"].lower, rel=1e-3)


def test_a_determined_parameters_bootstrap_interval_holds_students():
    result = fj.fit(COW, fix=FIXED_SIZES, intervals="bootstrap", resamples=200)
    for name, error in result.standard_errors.items():
        reach, (lower, upper) = (
            stats.t.ppf(0.975, result.estradiol.n - 3) * error,
            result.intervals[name],
        )
        assert (
            min(result.parameters[name] - lower, upper - result.parameters[name]) >= 0.9999 * reach
        )


class Lopsided(Exponential):
    """Its growth is steep in `share` above 0.5, and nearly level below."""

    share: jax.Array = fj.parameter(0, 1, default=0.5, search=Search(log=False))

    def growth(self, t, state):
        return (self.rate + 0.002 * self.share + jax.nn.softplus(400 * (self.share - 0.5)) / 1000,)


@pytest.mark.parametrize(("rate", "determined"), [(0.209, False), (0.3, True)])
def test_a_fraction_is_determined_only_if_a_refit_confirms_the_jacobian(rate, determined):
    cow = fj.Cow("c", [(day, "F", 5 * np.exp(rate * day) + 0.1 * (-1) ** day) for day in range(6)])
    result = fj.fit(cow, model=Lopsided([5.0], 0.5, 0.2), fix={"rate": 0.2})
    assert (
        result.standard_errors["share"] < 0.03
        and ("share" not in result.poorly_determined) == determined
    )


def test_the_bootstraps_days_are_the_cows():
    later = fj.Cow("later", [row._replace(day=row.day + 30) for row in COW.measurements])
    result = fj.fit(later, intervals="bootstrap", resamples=20)
    days = np.linspace(0, 12, 2401)
    peak = days[oracles.solve(result.parameters, days)[2].argmax()] + 30
    interval = result.bootstrap.event_intervals["e2_peak_day"]
    assert (
        result.bootstrap.events["e2_peak_day"] == pytest.approx(peak, abs=0.01)
        and 34 < interval.lower < interval.upper < 37
    )


def test_the_slopes_behind_suggested_samples_move_the_assumed_maturity_with_size(simulated_fit):
    p, days = simulated_fit.parameters, np.array([4.0, 8.0])
    problem = design._joint_problem(simulated_fit, "estradiol", ["x0_1"])
    chosen = np.array(problem.space.names)[problem.space.free] == "x0_1"
    offered = design._weighted_slopes(simulated_fit, problem, "estradiol", days, 1.0)[1][:, chosen]
    up, down = (
        oracles.solve(p | {name: p[name] * f for name in ("x0_1", "s0_1")}, days)[2]
        for f in (1.00001, 0.99999)
    )
    np.testing.assert_allclose(offered[:, 0], (up - down) / 2e-5, rtol=1e-4)
