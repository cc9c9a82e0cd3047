"""Triggers that rebound, recur, graze, are steep, coincide, or set each other off."""

import jax.numpy as jnp
import numpy as np

import follijax as fj
from follijax.models.base import with_fields

from .judging import (
    Family,
    block_derivatives,
    compare,
    complex_step,
    log_uniform,
    rates,
    saved_days,
)

PLACES = 64


def listed(days):
    """Return a trigger's days in `PLACES` places, with 0 in those that are unused."""
    days = days[..., :PLACES]
    days = jnp.pad(days, [(0, 0)] * (days.ndim - 1) + [(0, PLACES - days.shape[-1])])
    return jnp.where(jnp.isinf(days), 0, days)


def until(last, days):
    return np.where(days.real <= last * (1 + 1e-12), days, 0)


class Ball(fj.OdeModel):
    gravity: float = fj.parameter()
    drop: float = fj.parameter()
    bounce: float = fj.parameter()
    floor: float = fj.parameter(closed=True)

    def initial_values(self):
        return {"height": self.floor + self.drop, "speed": 0.0}

    def rates(self, t, y):
        return {"height": y["speed"], "speed": -self.gravity}

    def event_triggers(self):
        def rebound(t, y):
            return {"speed": -self.bounce * y["speed"]}

        return {"hit": fj.Trigger(lambda t, y: self.floor - y["height"], rebound)}


def bounces(p):
    gravity, drop, bounce, _ = p
    flights = np.r_[1, 2 * bounce ** np.arange(1, PLACES)]
    return np.sqrt(2 * drop / gravity) * np.cumsum(flights)


BALL = Family(lambda p: Ball(*p), lambda wave: listed(wave.trigger_days["hit"]))


def rebounds(rng):
    drop = log_uniform(rng, 1e-3, 1e3)
    p = np.array([rates(rng), drop, rng.uniform(0.05, 0.95), rng.choice([0, drop])])
    hits = bounces(p)
    distinct = np.sum(np.diff(hits) > 1e-4 * hits[-1])
    count = rng.integers(min(distinct, 40))
    last = hits[count] + rng.uniform(0.05, 0.95) * (hits[count + 1] - hits[count])
    days = saved_days(rng, last)
    BALL.check_values(p, days, until(last, hits), 1e-7 * last)
    right = complex_step(lambda p: until(last, bounces(p)), p)
    BALL.check_derivatives(rng, p, days, right, 1e-5 * last / np.r_[p[:3], drop])


class Rhythm(fj.OdeModel):
    period: float = fj.parameter()
    phase: float = fj.parameter()
    height: float = fj.parameter(lower=-1.0)
    unit: float = fj.parameter()

    def initial_values(self):
        return {"y": 0.0}

    def rates(self, t, y):
        return {"y": 1.0}

    def event_triggers(self):
        def condition(t, y):
            return self.unit * (
                jnp.sin(2 * jnp.pi * (y["y"] / self.period - self.phase)) - self.height
            )

        return {"beat": fj.Trigger(condition)}


def beats(p):
    period, phase, height, _ = p
    first = phase + np.arcsin(height) / (2 * np.pi)
    return period * (first - np.floor(first.real) + np.arange(PLACES))


RHYTHM = Family(lambda p: Rhythm(*p), lambda wave: listed(wave.trigger_days["beat"]))


def periodic(rng):
    """The condition may be positive, or negative, for only a hundredth of each period."""
    height = rng.choice([0, rng.uniform(-0.9, 0.9), 0.9995, -0.9995])
    p = np.array([rates(rng), rng.uniform(0.3, 0.7), height, log_uniform(rng, 1e-9, 1e9)])
    on_a_beat = rng.random() < 0.4
    last = beats(p)[rng.integers(PLACES - 2)] + (not on_a_beat) * p[0] * rng.uniform(0.1, 0.9)
    days = saved_days(rng, last)
    RHYTHM.check_values(p, days, until(last, beats(p)), 1e-8 * last)
    right = complex_step(lambda p: until(last, beats(p)), p)
    RHYTHM.check_derivatives(
        rng, p, days, right, 1e-5 * (np.abs(right) + last / np.r_[p[0], 1, 1, p[3]])
    )


class Steep(fj.OdeModel):
    """Each entry of the condition rises through 0 on `day`, in its own way."""

    day: float = fj.parameter()
    width: float = fj.parameter()

    def initial_values(self):
        return {"y": 0.0}

    def rates(self, t, y):
        return {"y": 1.0}

    def event_triggers(self):
        def condition(t, y):
            z = (y["y"] - self.day) / self.width
            exponential = jnp.exp(jnp.minimum(z, 300)) - 1
            bump = jnp.exp(1 - (z - 1) ** 2) - 1
            return jnp.stack([exponential, jnp.tanh(z), bump, 1 - jnp.abs(z - 1), z + z**9])

        return {"rise": fj.Trigger(condition)}


STEEP = Family(lambda p: Steep(*p), lambda wave: listed(wave.trigger_days["rise"])[:, :2])


def steep(rng):
    last = rates(rng)
    days = saved_days(rng, last)
    day = rng.choice([last, rng.uniform(0.05, 1) * last, rng.uniform(0.05, 1) * last])
    p = np.array([day, last * log_uniform(rng, 5e-4, 1)])
    STEEP.check_values(p, days, np.tile([day, 0], (5, 1)), 1e-8 * last)
    STEEP.check_derivatives(rng, p, days, np.tile([[1.0, 0], [0, 0]], (5, 1, 1)), 1e-5)


class Glands(fj.OdeModel):
    """Two glands fill, and empty at their thresholds. Each release of the first spills into a
    store, which overflows at once. A fast hormone makes the equations stiff."""

    filling: float = fj.parameter()
    leak: float = fj.parameter()
    top: float = fj.parameter()
    fast: float = fj.parameter()

    def initial_values(self):
        return {"y": jnp.zeros(2), "store": 0.0, "since": 0.0, "lh": 1.0}

    def rates(self, t, y):
        return {
            "y": self.filling - self.leak * y["y"],
            "store": 0.0,
            "since": 1.0,
            "lh": self.fast * (1 + y["since"] - y["lh"]),
        }

    def event_triggers(self):
        def empty(t, y, full):
            return {"y": jnp.where(full, 0.0, y["y"]), "store": y["store"] + full[0]}

        return {
            "overflow": fj.Trigger(
                lambda t, y: y["store"] - 0.5, lambda t, y: {"store": 0.0, "since": 0.0}
            ),
            "release": fj.Trigger(lambda t, y: y["y"] - self.top, empty),
        }


def glands_at(p):
    return with_fields(
        Glands(1.0, 1.0, 1.0, 1.0),
        {
            "filling": jnp.asarray(p[0:2]),
            "leak": jnp.asarray(p[2]),
            "top": jnp.asarray(p[3:5]),
            "fast": jnp.asarray(p[5]),
        },
    )


def periods(p):
    return -np.log(1 - p[2] * p[3:5] / p[0:2]) / p[2]


def glands_exactly(p, days):
    """Return each gland's content, and the time since the store overflowed."""
    releases = np.floor(days[:, None] / periods(p).real + 1e-10)
    since = days[:, None] - releases * periods(p)
    return np.c_[p[0:2] / p[2] * (1 - np.exp(-p[2] * since)), since[:, 0]]


GLANDS = Family(glands_at, lambda wave: jnp.c_[wave.y, wave.since])


def draw_glands(rng):
    """The glands are twins, or release together every other time, or are unrelated."""
    period, filling = rates(rng), log_uniform(rng, 1e-3, 1e3, 2)
    leak = log_uniform(rng, 0.01, 1.5) / period
    both = period * np.array([1, rng.choice([1, 1, 2, rng.uniform(0.3, 2)])])
    fast = rng.choice([1, 1, 1, 1e4]) / period
    p = np.r_[filling, leak, -filling / leak * np.expm1(-leak * both), fast]
    last = period * rng.choice([rng.integers(1, 12), rng.uniform(0.5, 12)])
    return p, saved_days(rng, last)


def coinciding(rng, in_a_block=False):
    p, days = draw_glands(rng)
    right = complex_step(lambda p: glands_exactly(p, days), p)
    sizes = np.r_[p[3:5], periods(p)[0]]
    allowed = 1e-5 * (np.abs(right) + sizes[:, None] / p)
    if in_a_block:
        found = block_derivatives(glands_at, "y", p, days)
        # At the block's looser tolerance, a release on a saved day may come on either side of it.
        phases = days[:, None] / periods(p)
        is_clear = (np.abs(phases - np.round(phases)) > 1e-6)[..., None]
        return compare(
            "the block's derivative", found * is_clear, right[:, :2] * is_clear, 10 * allowed[:, :2]
        )
    GLANDS.check_values(p, days, glands_exactly(p, days), 1e-6 * sizes)
    return GLANDS.check_derivatives(rng, p, days, right, allowed)


def coinciding_in_a_block(rng):
    coinciding(rng, in_a_block=True)


CASES = [rebounds, periodic, steep, coinciding, coinciding_in_a_block]
