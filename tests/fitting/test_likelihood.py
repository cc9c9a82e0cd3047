"""Noise, detection limits, priors, bounds and units in single fits, against SciPy on closed forms."""

import jax
import numpy as np
import pytest
from plain_models import Decay, Line, Uptake, animal
from scipy import optimize, stats

import follijax as fj

DAYS = np.arange(17.0)
START = Decay(k=0.2, y0=8)


def assay(seed, additive, cv, limit=-np.inf):
    level = 10 * np.exp(-0.3 * DAYS)
    values = level + np.hypot(additive, cv * level) * np.random.default_rng(seed).normal(
        size=len(DAYS)
    )
    return values, animal(DAYS, values, limit=limit)


def log_likelihood(values, limit, k, y0, additive, cv):
    level = y0 * np.exp(-k * DAYS)
    law = stats.norm(level, np.hypot(additive, cv * level))
    return np.where(values < limit, law.logcdf(max(limit, 0)), law.logpdf(values)).sum()


@pytest.mark.parametrize("limit", [-np.inf, 0.45])
@pytest.mark.parametrize(
    ("kind", "noise"),
    [("additive", (0.3, 0)), ("proportional", (0, 0.2)), ("combined", (0.1, 0.15))],
)
def test_each_kind_of_noise_reaches_scipys_maximum_likelihood(kind, noise, limit):
    values, cow = assay(1, *noise, limit)
    truth = np.array([0.3, 10, *noise])
    best = optimize.minimize(
        lambda u: -log_likelihood(values, limit, *truth * np.exp(u)),
        np.zeros(4),
        method="Nelder-Mead",
        tol=1e-9,
    )
    result = fj.fit(cow, model=START, noise={"y": kind})
    np.testing.assert_allclose(
        list(result.parameters.values()), (truth * np.exp(best.x))[:2], rtol=1e-4
    )
    objective = fj.Objective(cow, START, noise={"y": kind})
    assert objective.log_likelihood(result.model) == pytest.approx(-best.fun, abs=1e-4)
    given = noise if kind == "combined" else sum(noise)
    expected = log_likelihood(values, limit, 0.2, 8, *noise)
    assert objective.log_likelihood(START, {"y": given}) == pytest.approx(expected, rel=1e-6)
    slope = jax.grad(lambda k: objective.loss(result.model.replace(k=k)))(result.model.k)
    assert abs(slope) < 1e-3 and result.start_losses["y"][0] == pytest.approx(
        float(objective.loss(result.model)), rel=1e-6
    )


def test_errors_and_intervals_under_proportional_noise_are_those_of_a_line_through_the_logarithms():
    values, cow = assay(2, 0, 0.05)
    line = stats.linregress(DAYS, np.log(values))
    expected = -line.slope + stats.t.ppf(0.975, 15) * line.stderr * np.array([-1, 1])
    for intervals in ("profile", "bootstrap"):
        result = fj.fit(
            cow, model=START, noise={"y": "proportional"}, intervals=intervals, resamples=300
        )
        assert result.standard_errors["k"] == pytest.approx(line.stderr, rel=0.05)
        np.testing.assert_allclose(result.intervals["k"], expected, atol=0.4 * line.stderr)
    assert (
        "proportional noise of" in str(result)
        and result.rating("y") == "good"
        and not result.warnings
    )


def test_least_squares_warns_of_noise_that_grows_with_the_level_and_seldom_of_even_noise():
    def warned(*noise):
        fits = [fj.fit(assay(seed, *noise)[1], model=START, starts=4) for seed in range(100)]
        return sum(any("--noise y=" in text for text in result.warnings) for result in fits)

    assert warned(0, 0.2) >= 90 and warned(0.3, 0) <= 5


def test_a_prior_on_a_line_gives_the_conjugate_posterior():
    values = 3 - 0.5 * DAYS + np.random.default_rng(0).normal(size=17)
    result = fj.fit(animal(DAYS, values), model=Line(0, 0), priors={"gain": ("normal", -0.4, 0.03)})
    design, variance = np.c_[np.ones(17), DAYS], result.scores["y"].rmsd ** 2
    prior = np.diag([0, 0.03**-2])
    mean = np.linalg.solve(
        design.T @ design / variance + prior, design.T @ values / variance + prior @ [0, -0.4]
    )
    np.testing.assert_allclose(list(result.parameters.values()), mean, rtol=1e-5)
    covariance = np.linalg.inv(design.T @ design / (variance * 17 / 15) + prior)
    assert result.standard_errors["gain"] == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-4)
    assert any("gain ~ normal(-0.4, 0.03)" in text for text in result.assumptions)


@pytest.mark.parametrize("seed", range(6))
def test_rescaling_the_series_and_time_rescales_the_fit_and_changes_nothing_else(seed):
    rng = np.random.default_rng(seed)
    values = -4 * (1 - np.exp(-0.35 * DAYS)) + 0.15 * rng.normal(size=17)
    start, options = (
        (0.0, -1.0)[seed % 2],
        {"intervals": "profile", "noise": {"y": "combined"} if seed > 3 else {}},
    )
    plain = fj.fit(animal(DAYS, values), model=Uptake(start, 0.1), **options)
    corners = [(-9, -9), (9, 9), (-9, 9), (9, -9)]
    size, time = 10.0 ** np.array(corners[seed] if seed < 4 else rng.uniform(-9, 9, 2))
    scaled = fj.fit(
        animal(time * DAYS, size * values), model=Uptake(size * start, 0.1 / time), **options
    )
    for name, factor in (("level", size), ("rate", 1 / time)):
        assert scaled.parameters[name] / factor == pytest.approx(plain.parameters[name], rel=1e-5)
        assert scaled.standard_errors[name] / factor == pytest.approx(
            plain.standard_errors[name], rel=1e-4
        )
        np.testing.assert_allclose(
            np.array(scaled.intervals[name]) / factor, plain.intervals[name], rtol=1e-3
        )
    assert (scaled.verdicts, scaled.warnings, scaled.poorly_determined) == (
        plain.verdicts,
        plain.warnings,
        (),
    )


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
def test_a_chain_that_starts_from_zero_is_solved_in_any_unit(size):
    class Chain(Decay):
        def initial_values(self):
            return dict.fromkeys("abcdefgh", 0.0)

        def rates(self, t, y):
            inflow = [self.y0, *(y[name] for name in "abcdefg")]
            return {
                name: self.k * (source - y[name])
                for name, source in zip("abcdefgh", inflow, strict=True)
            }

    solved = fj.simulate(Chain(k=1.0, y0=size), DAYS[1:]).h
    np.testing.assert_allclose(solved / size, stats.gamma.cdf(DAYS[1:], 8), rtol=1e-6, atol=1e-11)


@pytest.mark.parametrize("declared", [(1e-5, 1e5), (0.0, 1e9)])
def test_wide_bounds_do_not_narrow_the_search(declared):
    class Wide(Decay):
        k: float = fj.parameter(*declared)

    values = 10 * np.exp(-0.009 * 10 * DAYS) + 0.3 * np.random.default_rng(0).normal(size=17)
    (k, _), _ = optimize.curve_fit(
        lambda t, k, y0: y0 * np.exp(-k * t), 10 * DAYS, values, [0.01, 10]
    )
    assert fj.fit(animal(10 * DAYS, values), model=Wide(k=0.05, y0=8)).parameters[
        "k"
    ] == pytest.approx(k, rel=1e-5)


def test_a_fit_stops_exactly_on_the_bound_that_was_given():
    result = fj.fit(assay(0, 0.1, 0)[1], model=START, bounds={"k": (1e-7, 0.25)})
    assert result.parameters["k"] == pytest.approx(
        0.25, rel=1e-12
    ) and "upper bound: k" in " ".join(result.warnings)


def test_a_model_with_its_own_day_0_asks_for_from_day():
    class Delayed(Decay):
        def jump_days(self):
            return (4.0,)

        def rates(self, t, y):
            return {"y": -self.k * (t >= 4) * y["y"]}

    def asks(model, days, **options):
        cow = animal(days, 5 * np.exp(-0.5 * np.maximum(days - 4, 0)) + 0.1 * np.sin(9 * days))
        return any(
            "--from" in text for text in fj.fit(cow, model=model, starts=4, **options).warnings
        )

    assert asks(Delayed(0.4, 4), DAYS[1:]) and asks(Uptake(1, 1), DAYS[1:])
    assert not (
        asks(Delayed(0.4, 4), DAYS)
        or asks(Delayed(0.4, 4), DAYS[1:], from_day=0)
        or asks(START, DAYS[1:])
    )


def test_between_cuts_a_fitted_series_and_keeps_an_inputs_neighbours():
    class Driven(Decay):
        feed: fj.Input = fj.Input.from_sheet("feed")

        def rates(self, t, y):
            return {"y": self.feed(t) - self.k * y["y"]}

    values = np.where(
        DAYS <= 5, 11 * np.exp(-DAYS) + DAYS - 1, 0.0
    )  # The feed is t, sampled outside the window only.
    cow = fj.Cow(
        "a", series={"y": zip(DAYS, values, strict=True), "feed": [(-2, -2), (9, 9)]}
    ).between(0, 5)
    result = fj.fit(cow, model=Driven(k=0.5, y0=8))
    assert result.scores["y"].n == 6 and result.parameters == pytest.approx(
        {"k": 1, "y0": 10}, rel=1e-6
    )


def test_samples_are_planned_for_any_series():
    """With y0 known closely, a decay rate is best measured one lifetime later."""
    days = np.r_[np.linspace(0, 0.01, 12), 12]
    result = fj.fit(animal(days, 10 * np.exp(-days / 3) + 0.02 * np.sin(9e3 * days)), model=START)
    assert fj.suggest_samples(result, 1, ["k"]) == pytest.approx(
        [1 / result.parameters["k"]], abs=0.25
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": {"y": "relative"}}, "kind of noise"),
        ({"noise": {"z": "additive"}}, "Unknown series 'z'"),
        ({"noise": {"y": "proportional"}}, "needs positive values"),
        ({"priors": {"gain": (1, 2)}}, "a kind, a centre and a spread"),
        ({"priors": {"gain": ("lognormal", 1, 2)}}, "must be normal"),
        ({"priors": {"gain": ("normal", 1, 2)}, "fix": {"gain": 1}}, "is not fitted"),
    ],
)
def test_wrong_noise_and_priors_are_refused(options, message):
    with pytest.raises(fj.InputError, match=message):
        fj.fit(animal(DAYS, 5 - DAYS), model=Line(1, 1), **options)
