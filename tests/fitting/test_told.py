"""What a fit must say: doses and samples that did not reach the model, and intervals that are too narrow."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from plain_models import Decay, Line, animal
from scipy import signal, stats

import follijax as fj
from follijax.fitting.correlation import about_correlation

DAYS = np.arange(40.0)


def autoregressive(rng, correlation, count=DAYS.size):
    return signal.lfilter([1], [1, -correlation], rng.standard_normal(count))


def said(result, words):
    return any(words in warning for warning in result.warnings)


def test_correlated_residuals_are_told_from_independent_ones():
    rng = np.random.default_rng(0)

    def share_warned(correlation):
        warned = 0
        for _ in range(400):
            noise = autoregressive(rng, correlation)
            residuals = noise - np.polyval(np.polyfit(DAYS, noise, 1), DAYS)
            warned += len(list(about_correlation("y", [residuals], 2)))
        return warned / 400

    assert share_warned(0.0) < 0.03
    assert share_warned(0.8) > 0.9


def test_a_fit_and_a_pooled_fit_say_that_their_intervals_are_too_narrow():
    rng = np.random.default_rng(1)
    herd = fj.Herd(
        animal(
            DAYS,
            rng.normal(20, 3) + rng.normal(1, 0.2) * DAYS + autoregressive(rng, 0.9),
            str(name),
        )
        for name in range(6)
    )
    model = Line(20.0, 1.0)
    assert said(fj.fit(herd["0"], model=model), "too narrow")
    assert said(fj.pool(herd, model=model), "too narrow")
    assert not said(fj.fit(animal(DAYS, DAYS + autoregressive(rng, 0)), model=model), "too narrow")


def test_samples_before_day_0_are_listed():
    result = fj.fit(animal(DAYS - 3, DAYS + np.sin(9 * DAYS)), model=Line(1.0, 1.0), from_day=0)
    assert said(result, "3 sample(s)")


def test_a_fit_without_derivatives_is_never_good():
    class NoSlope(Line):
        def rates(self, t, y):
            return {"y": self.gain + jnp.arccos(1 + 0 * self.gain)}

    with pytest.raises(fj.ComputationError, match="derivatives are NaN"):
        fj.fit(animal(DAYS, DAYS), model=NoSlope(0.0, 1.0))


class Injected(fj.OdeModel):
    k: float = fj.parameter()
    gain: float = fj.parameter()
    fsh: fj.Doses = fj.Doses.from_sheet("fsh", optional=True)

    def initial_values(self):
        return {"inhibin": 0.0}

    def rates(self, t, y):
        return {"inhibin": -self.k * y["inhibin"]}

    def dosing(self):
        return {"inhibin": self.fsh.changed(factor=self.gain)}


def sheet(header, cells):
    """The cells are those of day 3. A total dose of 5 with a gain of 2 gives this inhibin."""
    rows = [
        ("A", day, (day >= 3) * 10 * np.exp(0.4 * (3 - day)) + 0.001 * (day % 2), cell)
        for day in range(12)
        for cell in (cells if day == 3 else [None])
    ]
    return pd.DataFrame(rows, columns=["cow", "day", "inhibin", header])


@pytest.mark.parametrize("cells", [[5.0], [5.0, 0.0], [2.0, 3.0]])
def test_a_sheets_doses_reach_the_model_whole(cells):
    cow = fj.read(sheet("FSH dose (mg)", cells), replicates="mean")["A"]
    assert fj.fit(cow, model=Injected(1.0, 1.0)).parameters["gain"] == pytest.approx(2, rel=1e-3)


def test_equal_doses_at_one_time_are_not_merged_silently():
    herd = fj.read(sheet("FSH dose (mg)", [2.5, 2.5]))
    assert any("count as one dose" in warning for warning in herd.warnings)


def test_the_log_prior_is_the_density_of_the_parameter():
    objective = fj.Objective(
        animal([0, 1, 2], [3, 2, 1]), Decay(0.5, 3.0), priors={"k": ("lognormal", 0.5, 0.7)}
    )
    rates = np.array([0.1, 0.5, 2.0])
    found = jax.vmap(lambda k: objective.log_prior(Decay(k, 3.0)))(rates)
    np.testing.assert_allclose(np.diff(found), np.diff(stats.lognorm(0.7, scale=0.5).logpdf(rates)))
