"""Derivatives at steady states, by doses and amplitudes of 0, in stiff systems, through powers of 0."""

import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import follijax as fj

from .judging import (
    Family,
    block_derivatives,
    compare,
    complex_step,
    derivative_tolerance,
    log_uniform,
    rates,
    saved_days,
    sometimes_zero,
)


def any_number(**options):
    return fj.parameter(lower=-np.inf, **options)


class Compartments(fj.OdeModel):
    """A hormone is made, moves through three compartments, returns from the last, and is dosed."""

    made: float = any_number()
    onward: float = any_number()
    cleared: float = any_number()
    start: float = any_number()
    amounts: float = any_number()
    dose_days: float = any_number()

    def initial_values(self):
        return {"y": self.start}

    def rates(self, t, y):
        flows = self.onward * y["y"]
        made = jnp.zeros(3).at[0].set(self.made)
        return {"y": made + jnp.roll(flows, 1) - flows - self.cleared * y["y"]}

    def dosing(self):
        return {"y": fj.Doses(self.dose_days, self.amounts[:, None] * jnp.eye(3)[:2])}


def compartments_at(p):
    return Compartments(p[0], p[1:4], p[4:7], p[7:10], p[10:12], p[12:14])


def flow_matrix(p):
    return np.roll(np.diag(p[1:4]), 1, axis=0) - np.diag(p[1:4] + p[4:7])


def compartments_exactly(p, days):
    """The source is a fourth variable, which stays at 1."""
    matrix = np.zeros((4, 4), p.dtype)
    matrix[:3, :3] = flow_matrix(p)
    matrix[0, 3] = 1
    solution = []
    for day in days:
        y = expm(matrix * day) @ np.append(p[7:10], p[0])
        for compartment, (amount, given) in enumerate(zip(p[10:12], p[12:14], strict=True)):
            if 0 <= given.real <= day + 1e-13 * day:
                y = y + amount * expm(matrix * (day - given))[:, compartment]
        solution.append(y[:3])
    return np.array(solution)


COMPARTMENTS = Family(compartments_at, lambda wave: wave.y)


def draw_compartments(rng):
    last, unit = log_uniform(rng, 0.3, 100), 10.0 ** rng.choice([-9, 0, 0, 6])
    days = saved_days(rng, last)
    p = np.zeros(14)
    p[0] = sometimes_zero(rng, unit * rng.uniform(0.5, 2))
    p[1:4] = rates(rng, 3) * [1, 1, rng.integers(2)]
    p[4:7] = rates(rng, 3)
    steady = np.linalg.solve(flow_matrix(p), -np.array([p[0], 0, 0]))
    p[7:10] = [steady, steady, np.zeros(3), unit * rng.random(3)][rng.integers(4)]
    p[10:12] = sometimes_zero(rng, unit * rng.uniform(0.5, 2, 2), 0.5)
    p[12:14] = rng.choice([0.0, last, days[1], *last * rng.random(3)], 2)
    sizes = np.r_[unit, np.maximum(p[1:7], 1 / last), [unit] * 5, last, last]
    return p, days, sizes


def compartments(rng, in_a_block=False):
    p, days, sizes = draw_compartments(rng)
    values = compartments_exactly(p, days)
    right = complex_step(lambda p: compartments_exactly(p, days), p)
    # A dose can have come and gone between the saved days, and errors are relative to its peak.
    peak = np.maximum(np.abs(values), 1e-4 * max(p[7:12].max(), 0))
    allowed = derivative_tolerance(right, peak, sizes)
    allowed[..., 7:12] += 1e-9
    allowed[..., 12:14] += 1e-8 * p[10:12] * p[1:7].max()
    if in_a_block:
        found = block_derivatives(compartments_at, "y", p, days)
        return compare("the block's derivative", found, right, 100 * allowed)
    COMPARTMENTS.check_values(p, days, values, 1e-6 * peak.max(axis=0))
    return COMPARTMENTS.check_derivatives(rng, p, days, right, allowed)


def compartments_in_a_block(rng):
    compartments(rng, in_a_block=True)


class Stimulated(fj.OdeModel):
    """An implant raises a hormone from exactly 0, and that acts through a Hill function."""

    steepness: float = fj.parameter()
    half: float = fj.parameter()
    approach: float = fj.parameter()
    cleared: float = fj.parameter()
    day: float = fj.parameter(closed=True)

    def initial_values(self):
        return {"implant": 0.0, "hormone": 0.0, "y": 0.0}

    def rates(self, t, y):
        drive = (y["hormone"] / self.half) ** self.steepness
        return {
            "implant": 0.0,
            "hormone": self.approach * (y["implant"] - y["hormone"]),
            "y": drive / (1 + drive) - self.cleared * y["y"],
        }

    def dosing(self):
        return {"implant": fj.Doses(self.day, 1.0)}


def stimulated_exactly(p, days):
    """Gauss's rule, on panels that shrink towards both ends."""
    steepness, half, approach, cleared, start = p
    ends = np.geomspace(1e-14, 0.5, 120)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    near = (ends[:-1, None] + np.diff(ends)[:, None] * (nodes + 1) / 2).ravel()
    widths = np.tile((np.diff(ends)[:, None] * weights / 2).ravel(), 2)
    since, until = np.r_[near, 1 - near], np.r_[1 - near, near]
    values = []
    for span in days - start:
        if span.real <= 0:
            values.append(0 * span)
            continue
        drive = (-np.expm1(-approach * span * since) / half) ** steepness
        values.append(span * np.sum(widths * drive / (1 + drive) * np.exp(-cleared * span * until)))
    return np.array(values)


STIMULATED = Family(lambda p: Stimulated(*p), lambda wave: wave.y)


def power_of_zero(rng):
    last = log_uniform(rng, 1, 50)
    days = saved_days(rng, last)
    steepness = rng.choice([0.3, 0.5, 0.8, 1.0, 2.0, rng.uniform(0.3, 6)])
    start = rng.choice([0.0, rng.uniform(0, 0.9) * last])
    p = np.array([steepness, rng.uniform(0.1, 2), log_uniform(rng, 0.01, 100), rates(rng), start])
    values = stimulated_exactly(p, days)
    right = complex_step(lambda p: stimulated_exactly(p, days), p)
    STIMULATED.check_values(p, days, values, 1e-6 * values.max())
    sizes = np.r_[p[:4], min(last, 1 / p[2])]
    STIMULATED.check_derivatives(rng, p, days, right, derivative_tolerance(right, values, sizes))


class Forced(fj.OdeModel):
    made: float = fj.parameter()
    cleared: float = fj.parameter()
    start: float = fj.parameter()
    amplitude: float = fj.parameter(closed=True)
    frequency: float = fj.parameter()

    def initial_values(self):
        return {"y": self.start}

    def rates(self, t, y):
        rhythm = self.amplitude * jnp.sin(self.frequency * t)
        return {"y": self.made + rhythm - self.cleared * y["y"]}


def forced_exactly(p, days):
    made, k, start, amplitude, omega = p
    decay = np.exp(-k * days)
    rhythm = k * np.sin(omega * days) - omega * np.cos(omega * days) + omega * decay
    return start * decay - made / k * np.expm1(-k * days) + amplitude * rhythm / (k**2 + omega**2)


FORCED = Family(lambda p: Forced(*p), lambda wave: wave.y)


def rhythm_of_zero(rng):
    """With an amplitude of 0 the state rests, while its derivative by the amplitude oscillates."""
    last, made, k = log_uniform(rng, 1, 30), rng.uniform(0.5, 2), rates(rng)
    days = saved_days(rng, last)
    amplitude = sometimes_zero(rng, 0.4, 0.7)
    p = np.array(
        [made, k, made / k * rng.choice([1, 1, 2]), amplitude, log_uniform(rng, 1, 300) / last]
    )
    values = forced_exactly(p, days)
    right = complex_step(lambda p: forced_exactly(p, days), p)
    FORCED.check_values(p, days, values, 1e-6 * values.max())
    sizes = np.r_[p[:3], made, p[4]]
    FORCED.check_derivatives(rng, p, days, right, derivative_tolerance(right, values, sizes))


class Logistic(fj.FollicleModel):
    rate: float = fj.parameter()
    full: float = fj.parameter()

    def maturation(self, t, state):
        return (0.0,)

    def growth(self, t, state):
        return (self.rate * (1 - state.x / self.full),)


def logistic_at(p):
    return Logistic(x0=p[2:], s0=0.3 * p[2:], rate=p[0], full=p[1])


def logistic_exactly(p, days):
    return p[1] / (1 + (p[1] / p[None, 2:] - 1) * np.exp(-p[0] * days[:, None]))


LOGISTIC = Family(logistic_at, lambda wave: wave.x)


def full_grown_follicles(rng):
    days, full = saved_days(rng, log_uniform(rng, 1, 100)), rng.uniform(10, 20)
    p = np.r_[rates(rng), full, full * rng.choice([1, 1, 1, 0.3, 1.2], 2)]
    values = logistic_exactly(p, days)
    right = complex_step(lambda p: logistic_exactly(p, days), p)
    LOGISTIC.check_values(p, days, values, 1e-6 * full)
    LOGISTIC.check_derivatives(rng, p, days, right, derivative_tolerance(right, values, p))


CASES = [compartments, compartments_in_a_block, power_of_zero, rhythm_of_zero, full_grown_follicles]
