"""Densities under a g that rises from 0, by an input, a dose, a trigger or a hormone's pulse."""

import jax.numpy as jnp
import numpy as np
from scipy.special import erf

import follijax as fj

from .gradients import logistic_at, logistic_exactly
from .judging import (
    Family,
    Wrong,
    compare,
    complex_step,
    derivative_tolerance,
    log_uniform,
    saved_days,
    sometimes_zero,
)

CELLS = 200


class Driven(fj.FollicleModel):
    """g = speed (1 − m). So 1 − m shrinks in every cell by the factor exp(−∫ speed dt)."""

    lh: fj.Input
    implant: fj.Doses
    onset: float = fj.parameter()
    surge: float = fj.parameter(closed=True)
    pulse: float = fj.parameter(closed=True)
    pulse_day: float = fj.parameter()
    pulse_width: float = fj.parameter()
    rate: float = fj.parameter(lower=-np.inf)

    def initial_hormones(self):
        return {"clock": 0.0, "implant": 0.0, "p4": 0.0, "surge": 0.0}

    def hormone_rates(self, t, state):
        return {"clock": 1.0, "implant": 0.0, "p4": state.hormones["implant"], "surge": 0.0}

    def dosing(self):
        return {"implant": self.implant}

    def event_triggers(self):
        def condition(t, state):
            return state.hormones["clock"] ** 2 - self.onset**2

        return {"surge": fj.Trigger(condition, lambda t, state: {"surge": self.surge})}

    def maturation(self, t, state):
        levels = state.hormones
        distance = (levels["clock"] - self.pulse_day) / self.pulse_width
        pulse = self.pulse * jnp.exp(-(distance**2)) / (self.pulse_width * np.sqrt(np.pi))
        speed = self.lh(t) + levels["p4"] + levels["surge"] + pulse
        return speed, -speed

    def growth(self, t, state):
        return (self.rate + self.lh(t),)


def area_under(lh, day):
    days = np.unique(np.clip(np.r_[0, lh.days, day], 0, day))
    return np.trapezoid(np.interp(days, lh.days, lh.values), days)


def exposure(model, day):
    p = model.parameters()
    implanted = float(model.implant.values[0]) * max(day - float(model.implant.days[0]), 0) ** 2 / 2
    passed = erf((day - p["pulse_day"]) / p["pulse_width"]) + erf(p["pulse_day"] / p["pulse_width"])
    surged = p["surge"] * max(day - p["onset"], 0)
    return area_under(model.lh, day) + implanted + surged + p["pulse"] * passed / 2


def driven(rng, method):
    last = log_uniform(rng, 1e-2, 1e2)
    days = saved_days(rng, last)
    by_input, by_dose, by_trigger, by_pulse = sometimes_zero(rng, log_uniform(rng, 0.03, 2, 4), 0.5)
    model = Driven(
        x0=[4.0],
        s0=rng.uniform(0.4, 1.6),
        lh=fj.Input(
            np.sort(rng.random(5)) * last,
            sometimes_zero(rng, rng.random(5), 0.6) * 3 * by_input / last,
        ),
        implant=fj.Doses(rng.choice([0, rng.random()]) * last, 2 * by_dose / last**2),
        onset=rng.uniform(0.05, 0.95) * last,
        surge=by_trigger / last,
        pulse=by_pulse,
        pulse_day=rng.random() * last,
        pulse_width=log_uniform(rng, 0.003, 0.2) * last,
        rate=sometimes_zero(rng, rng.choice([-30, -3, 1]) * rng.random() / last),
    )
    wave = fj.simulate(model, days, method=method, cells=CELLS)
    require_positive(wave.density)
    immaturity = (1 - model.s0 / model.x0) * np.exp([-exposure(model, day) for day in days])
    log_x = np.log(4) + model.rate * days + np.array([area_under(model.lh, day) for day in days])
    # Upwind's mean moves with g at the faces, half a cell ahead of the centres.
    compare("the mean maturity", wave.s_bar[:, 0], 1 - immaturity, 0.6 / CELLS)
    compare("the size", np.log(wave.x[:, 0]), log_x, 2e-3)
    compare("the trigger's day", wave.trigger_days["surge"], [model.onset], 1e-6 * last)


def require_positive(density):
    if not density.min() >= -1e-13 * density.max():
        raise Wrong(f"a density of {density.min():.3g}")


class Sloshing(fj.FollicleModel):
    """g changes its sign, and Γ does not depend on m. The cells stay clear of both ends."""

    speed: fj.Input
    death: float = fj.parameter(closed=True)

    def maturation(self, t, state):
        return (self.speed(t),)

    def growth(self, t, state):
        return (-self.death,)


def sloshing(rng, method):
    last = log_uniform(rng, 1e-2, 1e2)
    days = saved_days(rng, last)
    speeds = sometimes_zero(rng, rng.uniform(-0.25, 0.25, 8)) / last
    model = Sloshing(
        x0=[1.0],
        s0=0.5,
        speed=fj.Input(np.sort(rng.random(8)) * last, speeds),
        death=sometimes_zero(rng, log_uniform(rng, 0.1, 60)) / last,
    )
    wave = fj.simulate(model, days, method=method, cells=CELLS, initial=fj.Box(0.45, 0.55, 10.0))
    require_positive(wave.density)
    moved = np.array([area_under(model.speed, day) for day in days])
    compare("the mean maturity", wave.s_bar[:, 0], 0.5 + moved, 0.2 / CELLS)
    # The published limit of Γ Δt ≤ 0.5 lets RK4 miss log x by a thousandth of its change.
    compare("the size", np.log(wave.x[:, 0]), -model.death * days, 1e-3 * (1 + model.death * last))


RESTING = {
    method: Family(logistic_at, lambda wave: wave.x, method=method, cells=CELLS)
    for method in ("muscl", "upwind")
}


def resting(rng, method):
    """g and Γ are both 0, so that neither limits the step."""
    days, full = saved_days(rng, log_uniform(rng, 1, 30)), rng.uniform(10, 20)
    p = np.r_[log_uniform(rng, 0.01, 30), full, full * rng.choice([1, 1, 1, 0.5], 2)]
    values = logistic_exactly(p, days)
    right = complex_step(lambda p: logistic_exactly(p, days), p)
    RESTING[method].check_values(p, days, values, 3e-3 * full)
    allowed = derivative_tolerance(right, values, p, share=0.03)
    RESTING[method].check_derivatives(rng, p, days, right, allowed)


def by_method(case, method):
    def with_method(rng):
        case(rng, method)

    with_method.__name__ = f"{case.__name__}_by_{method}"
    return with_method


CASES = [by_method(case, method) for case in (driven, sloshing, resting) for method in RESTING]
