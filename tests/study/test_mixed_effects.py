"""Pooled fits of plain ODEs: against closed forms, in any units, with covariates, and in sparse herds."""

import numpy as np
import pandas as pd
import pytest
from plain_models import Decay, Line, animal, row
from scipy import optimize, stats

import follijax as fj

DAYS = np.arange(8.0)
START = Decay(k=0.2, y0=8)


def lines(seed=0, size=1.0, time=1.0, count=24):
    """The treated gain 1 more a day, and each kilogram adds 0.02 to the start."""
    rng = np.random.default_rng(seed)
    weights, effects = (
        rng.normal(500, 50, count),
        rng.multivariate_normal([0, 0], [[4, -0.8], [-0.8, 0.25]], count),
    )
    starts, gains = (
        0.02 * (weights - 500) + effects[:, 0],
        np.arange(count) % 2 - 0.5 + effects[:, 1],
    )
    values = starts[:, None] + gains[:, None] * DAYS + 0.3 * rng.normal(size=(count, 8))
    cows = [
        animal(
            time * DAYS, size * own, f"c{k}", group="AB"[k % 2], covariates={"weight": weights[k]}
        )
        for k, own in enumerate(values)
    ]
    return fj.Herd(cows), weights, np.polyfit(DAYS, values.T, 1)


def decays(seed, count, days, noise=lambda level: 0.1, limit=-np.inf):
    rng, cows = np.random.default_rng(seed), []
    for k in range(count):
        own = days(rng, k)
        level = 10 * np.exp(0.1 * rng.normal() - 0.3 * np.exp(0.2 * rng.normal()) * own)
        cows.append(
            animal(own, level + noise(level) * rng.normal(size=len(own)), f"c{k}", limit=limit)
        )
    return fj.Herd(cows)


def test_a_balanced_herd_gives_the_t_test_on_each_animals_own_line():
    herd, _, (gains, starts) = lines()
    pooled = fj.pool(herd, model=Line(0, 0))
    test = stats.ttest_ind(gains[1::2], gains[::2])
    assert row(pooled, "gain", "typical").value == pytest.approx(gains[::2].mean(), abs=1e-3)
    within = [own - np.tile([own[::2].mean(), own[1::2].mean()], 12) for own in (starts, gains)]
    (correlation,) = pooled.correlations
    assert (
        correlation.value == pytest.approx(np.corrcoef(within)[0, 1], abs=0.08)
        and correlation.upper < 0
    )
    assert all(
        word in " ".join(str(pooled).split())
        for word in ("linearised", "REML", "LKJ", "correlation")
    )
    independent = fj.pool(herd, model=Line(0, 0), effects="independent")
    assert not independent.correlations and "independent" in independent.method[1]
    np.testing.assert_allclose(
        row(independent, "gain", "difference")[4:6], test.confidence_interval(), atol=0.01
    )


def test_a_covariate_gives_the_regression_of_each_animals_own_estimate(tmp_path):
    herd, weights, (_, starts) = lines()
    table = herd.table().assign(**{"Weight (kg)": np.repeat(weights, 8)})
    sheet = fj.read(table[["cow", "day", "y", "Weight (kg)"]], columns={"y": "hormone"})
    covariates = {"start": ["weight"], "gain": "Weight"}
    found = row(fj.pool(sheet, model=Line(0, 0), covariates=covariates), "start", "slope")
    line = stats.linregress(weights, starts)
    expected = line.slope + stats.t.ppf(0.975, 22) * line.stderr * np.array([0, -1, 1])
    np.testing.assert_allclose(found[3:6], expected, atol=0.1 * line.stderr)
    with pytest.raises(fj.InputError, match="Unknown covariate 'parity'"):
        fj.pool(sheet, model=Line(0, 0), covariates={"start": ["parity"]})


def test_a_covariate_of_a_positive_parameter_gives_the_factor_for_each_unit():
    rng = np.random.default_rng(0)
    weights = rng.normal(500, 50, 20)
    starts = 10 * np.exp(0.004 * (weights - 500) + 0.05 * rng.standard_normal(20))
    cows = []
    for k, (weight, start) in enumerate(zip(weights, starts, strict=True)):
        levels = start * np.exp(-0.3 * DAYS) + 0.02 * rng.standard_normal(len(DAYS))
        cows.append(animal(DAYS, levels, f"c{k}", covariates={"weight": weight}))
    pooled = fj.pool(fj.Herd(cows), model=START, shared=["k"], covariates={"y0": "weight"})
    line = stats.linregress(weights, np.log(starts))
    assert np.log(row(pooled, "y0", "factor").value) == pytest.approx(line.slope, rel=0.01)


def test_covariates_come_from_a_list_of_the_animals_too():
    scans = pd.DataFrame(
        [(cow, day, 4.0 + day) for cow in "AB" for day in range(4)], columns=["cow", "day", "F1"]
    )
    listed = pd.DataFrame({"cow": ["A", "B"], "Parity": [1, 3], "Farm": ["North", "South"]})
    assert fj.read(scans, listed, columns={"Farm": "covariate"})["B"].covariates == {
        "parity": 3,
        "farm": "South",
    }


@pytest.mark.parametrize(("size", "time"), [(1e-9, 1e6), (1e9, 1e-6), (1e6, 1e9)])
def test_rescaling_the_series_and_time_rescales_the_pooled_fit(size, time):
    plain = fj.pool(lines()[0], model=Line(1, 0))
    scaled = fj.pool(lines(size=size, time=time)[0], model=Line(size, 0))
    for one, other in zip(
        [*plain.rows, *plain.signed_rows], [*scaled.rows, *scaled.signed_rows], strict=True
    ):
        factor = (
            1
            if one.term in ("ratio", "spread")
            else size
            if one.parameter == "start"
            else size / time
        )
        np.testing.assert_allclose([*np.array(other[3:6]) / factor, other.p], one[3:], rtol=0.02)
    assert scaled.noise["y"] / size == pytest.approx(plain.noise["y"], rel=1e-3)
    assert scaled.converged and scaled.warnings == plain.warnings


def test_a_tight_prior_sets_the_typical_value():
    pooled = fj.pool(
        decays(0, 8, lambda *_: DAYS), model=START, priors={"k": ("lognormal", 0.25, 1e-3)}
    )
    assert (
        row(pooled, "k", "typical").value == pytest.approx(0.25, rel=2e-3)
        and "k ~ lognormal" in pooled.method[-1]
    )


@pytest.mark.parametrize("samples", [1, 2])
def test_sparse_herds_do_not_collapse(samples):
    herd = decays(
        3, 120 // samples, lambda rng, _: np.sort(rng.choice(DAYS, samples, replace=False))
    )
    pooled = fj.pool(herd, model=START, from_day=0)
    assert pooled.converged and len(pooled.cows) == len(herd) and pooled.noise["y"] > 0.02
    for parameter, term, truth in [
        ("k", "typical", 0.3),
        ("y0", "typical", 10),
        ("y0", "spread", 0.1),
    ]:
        assert row(pooled, parameter, term).lower < truth < row(pooled, parameter, term).upper


def test_single_samples_need_a_common_day_0():
    with pytest.raises(fj.InputError, match="--from"):
        fj.pool(decays(0, 6, lambda _, k: DAYS[k : k + 1]), model=START)


def test_noise_that_collapses_is_not_called_converged():
    pooled = fj.pool(decays(0, 6, lambda *_: DAYS, noise=lambda _: 0), model=START)
    assert not pooled.converged and "the noise of y collapsed" in pooled.warnings[0]


def test_first_samples_on_different_days_ask_for_from_day():
    herd = decays(0, 8, lambda _, k: DAYS + k % 2)
    assert any("--from" in text for text in fj.pool(herd, model=START).warnings)
    assert not any("--from" in text for text in fj.pool(herd, model=START, from_day=0).warnings)


def test_proportional_noise_with_a_detection_limit():
    herd = decays(1, 30, lambda *_: 2 * DAYS, noise=lambda level: 0.2 * level, limit=0.5)
    pooled = fj.pool(herd, model=START, noise={"y": "proportional"})
    assert pooled.converged and pooled.noise["y"] == pytest.approx(0.2, rel=0.15)
    assert row(pooled, "k", "typical").lower < 0.3 < row(pooled, "k", "typical").upper
    assert any("--noise y=" in text for text in fj.pool(herd, model=START).warnings)


def test_with_everything_shared_a_censored_herd_is_a_tobit_regression():
    values = 2 - 0.5 * DAYS + np.random.default_rng(0).normal(size=(30, 8))
    herd = fj.Herd(animal(DAYS, own, f"c{k}", limit=0.2) for k, own in enumerate(values))

    def cost(u):
        law = stats.norm(u[0] + u[1] * DAYS, u[2])
        return -np.where(values < 0.2, law.logcdf(0.2), law.logpdf(values)).sum()

    pooled = fj.pool(herd, model=Line(1, 0), shared=["start", "gain"])
    found = [
        row(pooled, "start", "typical").value,
        row(pooled, "gain", "typical").value,
        pooled.noise["y"],
    ]
    np.testing.assert_allclose(found, optimize.minimize(cost, [2, -0.5, 1]).x, rtol=0.015)


@pytest.mark.parametrize("bounds", [(1e-5, 1e5), (0.1, np.inf)])
def test_wide_or_one_sided_bounds_leave_the_estimate_alone(bounds):
    herd = decays(0, 8, lambda *_: DAYS)
    free, bounded = (
        row(fj.pool(herd, model=START, bounds=own), "k", "typical") for own in ({}, {"k": bounds})
    )
    np.testing.assert_allclose(bounded[3:6], free[3:6], rtol=0.03)


def test_bounds_on_one_follicle_are_refused():
    herd = fj.Herd(cow.between(0, 6) for cow in list(fj.read("simulated-study").values())[:4])
    with pytest.raises(fj.InputError, match="same bounds"):
        fj.pool(herd, bounds={"x0_1": (3, 5.5)})
