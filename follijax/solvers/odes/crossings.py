"""Finding where, within one step, the first trigger's condition rises through 0.

The conditions are sampled on the step's interpolant. The samples can be trusted only if nothing
happens between them, so a condition limits the step as a variable does. The step is too long if
the polynomial through the samples has not converged, or if a condition turns round so near 0 that
it may have crossed and come back. A crossing is then bracketed by two samples, and narrowed down.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from follijax.solvers.odes.control_flow import Flag, when
from follijax.solvers.odes.triggers import Conditions, Fired, Watch

PerSample = Float[Array, "sample condition *member"]
Share = Float[Array, "*member"]
"""A point of the step, between 0 and 1."""

# Chebyshev's points are unevenly spaced, so a periodic condition cannot hide between them.
_NODES = chebyshev.chebpts2(7)
_POINTS = (_NODES + 1) / 2
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_TO_SLOPES = 2 * chebyshev.chebval(_NODES, chebyshev.chebder(_TO_COEFFICIENTS)).T

_SMOOTH = 1e-3  # The two highest coefficients may be this share of the condition's size.
_HALVE_THE_STEP = 32.0  # An error at which a method of fifth order does that.
_SECANT_ITERATIONS = 12  # After these, the bracket is halved. That also finds a jump.
_MOST_ITERATIONS = _SECANT_ITERATIONS + 52  # Each halving gives one of float64's bits.


class Survey(eqx.Module):
    """The conditions at the sampled points of a step, and whether each was armed there."""

    values: PerSample
    armed: Bool[Array, "sample condition *member"]

    @classmethod
    def of(cls, conditions_at: Callable[[Share], Conditions], watch: Watch) -> "Survey":
        members = watch.armed.shape[1:]
        points = jnp.asarray(_POINTS, watch.largest.dtype)
        values = jax.vmap(lambda point: conditions_at(jnp.broadcast_to(point, members)))(points)
        armed = [watch.armed]
        for value in values:
            armed.append(armed[-1] | (value < watch.arming_level))
        return cls(values, jnp.stack(armed[1:]))

    def roughness(self, watch: Watch) -> Share:
        """Return the error of the samples as a picture of the step. Above 1, it is too long."""
        rise = self.values - self.values[:1]
        tail = jnp.sum(jnp.abs(_combined(_TO_COEFFICIENTS[-2:], rise)), axis=0)
        limits = jnp.finfo(tail.dtype)
        rounding = 100 * limits.eps * watch.largest + limits.tiny
        roughness = tail / (_SMOOTH * jnp.max(jnp.abs(self.values), axis=0) + rounding)

        is_undefined = jnp.isnan(self.values)
        is_partly_undefined = is_undefined.any(axis=0) & ~is_undefined.all(axis=0)
        is_doubtful = is_partly_undefined | self._may_hide_a_crossing(watch, rounding)
        roughness = jnp.fmax(roughness, jnp.where(is_doubtful, _HALVE_THE_STEP, 0))
        return jnp.max(roughness, axis=0)

    def _may_hide_a_crossing(self, watch: Watch, rounding: Conditions) -> Fired:
        """Return which conditions turn between two samples, within reach of what they wait for."""
        slopes = _combined(_TO_SLOPES, self.values - self.values[:1])
        widths = np.diff(_POINTS).astype(slopes.dtype).reshape(-1, *[1] * (slopes.ndim - 1))
        # An armed condition waits to rise to 0, and any other to fall to its arming level.
        armed = self.armed[:-1]
        towards = jnp.where(armed, 1, -1)
        goal = jnp.where(armed, 0, watch.arming_level[None])
        first_gap = towards * (goal - self.values[:-1])
        last_gap = towards * (goal - self.values[1:])
        approach = towards * slopes[:-1]
        retreat = -towards * slopes[1:]
        # This is at least twice as far as a parabola with these slopes passes its nearer end.
        reach = jnp.minimum(approach, retreat) * widths
        turns = reach > rounding[None]
        is_within_reach = jnp.minimum(first_gap, last_gap) < reach
        return jnp.any(turns & (last_gap > 0) & is_within_reach, axis=0)

    def about_to_cross(self, share: Share) -> Fired:
        """Return the armed conditions that would reach 0 within this share of a further step."""
        last = self.values[-1]
        rise = last - self.values[-2]
        slope = rise / float(_POINTS[-1] - _POINTS[-2])
        return self.armed[-1] & (last + slope * share[None] >= 0)

    def seen(self, watch: Watch, crossing: "Crossing", located: Fired) -> Watch:
        """Return the memory of the conditions after this step, which ends at the crossing."""
        largest = jnp.fmax(watch.largest, jnp.abs(self.values[0]))
        return dataclasses.replace(watch, armed=crossing.armed, located=located, largest=largest)


class Crossing(eqx.Module):
    """The first crossing in a step.

    Attributes:
        within: the point at which the step must end. It is 1 where nothing crosses.
        located: the conditions that have reached 0 there.
        armed: those that are armed there.
    """

    within: Share
    located: Fired
    armed: Fired


class _CrossingBracket(eqx.Module):
    """Two points around a crossing, and whether the upper one was the last to move."""

    count: Array
    lower: Share
    upper: Share
    lower_value: Share
    upper_value: Share
    upper_moved: Bool[Array, "*member"]


def first_crossing(
    conditions_at: Callable[[Share], Conditions], survey: Survey, wanted: Bool[Array, "*member"]
) -> Crossing:
    """Return the first crossing of each member whose step is `wanted`."""
    crosses = survey.armed[:-1] & (survey.values[1:] >= 0) & wanted[None, None]
    crosses_in_interval = crosses.any(axis=1)
    found = crosses_in_interval.any(axis=0)
    interval = jnp.where(found, jnp.argmax(crosses_in_interval, axis=0), len(_POINTS) - 1)

    def at_sample(array: Array, sample: Array) -> Array:
        index = jnp.minimum(sample, len(array) - 1)
        return jnp.take_along_axis(array, index[None, None], axis=0).squeeze(0)

    candidates = at_sample(crosses, interval)
    points = jnp.asarray(_POINTS, survey.values.dtype)
    no_crossing = jnp.ones(wanted.shape, points.dtype)

    def locate() -> tuple[Share, Fired]:
        below = at_sample(survey.values, interval)
        above = at_sample(survey.values, interval + 1)
        # Dividing by each condition's rise lets conditions with different units be compared.
        rise = jnp.fmax(above - below, jnp.finfo(points.dtype).tiny)

        def scaled(values: Conditions) -> Conditions:
            # Candidates lie above -1, even where they are NaN, so the others are never the highest.
            return jnp.where(candidates, jnp.fmax(values / rise, -1), -2)

        def highest(values: Conditions) -> Share:
            return jnp.max(scaled(values), axis=0)

        lower = points[interval]
        upper = points[jnp.minimum(interval + 1, len(points) - 1)]
        start = _CrossingBracket(
            count=jnp.zeros((), int),
            lower=lower,
            upper=upper,
            lower_value=highest(below),
            upper_value=highest(above),
            upper_moved=jnp.zeros_like(found),
        )
        point = _narrowed(lambda point: highest(conditions_at(point)), start).upper
        there = scaled(conditions_at(point))
        # If rounding has left all of them just below 0, the highest counts.
        level = jnp.minimum(jnp.max(there, axis=0), 0)
        return point, candidates & (there >= level[None])

    within, located = when(found.any(), locate, (no_crossing, candidates))
    return Crossing(within, located, at_sample(survey.armed, interval))


def _narrowed(function: Callable[[Share], Share], start: _CrossingBracket) -> _CrossingBracket:
    """Narrow a bracket by the Illinois method (Dowell and Jarratt 1971), and then by bisection."""
    narrowest = 4 * jnp.finfo(start.lower.dtype).eps

    def is_wide(bracket: _CrossingBracket) -> Bool[Array, "*member"]:
        return (bracket.upper - bracket.lower > 4 * narrowest) & (bracket.upper_value != 0)

    def is_unfinished(bracket: _CrossingBracket) -> Flag:
        return jnp.any(is_wide(bracket)) & (bracket.count < _MOST_ITERATIONS)

    def narrow(bracket: _CrossingBracket) -> _CrossingBracket:
        secant = bracket.lower_value / (bracket.lower_value - bracket.upper_value)
        is_usable = (bracket.count < _SECANT_ITERATIONS) & (secant >= 0) & (secant <= 1)
        point = bracket.lower + jnp.where(is_usable, secant, 0.5) * (bracket.upper - bracket.lower)
        # Once one end has converged, this puts the next point on the other side of the root.
        point = jnp.clip(point, bracket.lower + narrowest, bracket.upper - narrowest)
        value = function(point)

        moves_upper = is_wide(bracket) & (value >= 0)
        moves_lower = is_wide(bracket) & ~moves_upper
        # Halving the value at an end that stays twice in a row draws the next point towards it.
        fading = jnp.where(moves_upper == bracket.upper_moved, 0.5, 1)
        return _CrossingBracket(
            count=bracket.count + 1,
            lower=jnp.where(moves_lower, point, bracket.lower),
            upper=jnp.where(moves_upper, point, bracket.upper),
            lower_value=jnp.where(moves_lower, value, fading * bracket.lower_value),
            upper_value=jnp.where(moves_upper, value, fading * bracket.upper_value),
            upper_moved=moves_upper,
        )

    return jax.lax.while_loop(is_unfinished, narrow, start)


def _combined(matrix: np.ndarray, values: PerSample) -> PerSample:
    """Return the product of a matrix with the samples."""
    shape = (*matrix.shape, *[1] * (values.ndim - 1))
    return jnp.sum(matrix.astype(values.dtype).reshape(shape) * values[None], axis=1)
