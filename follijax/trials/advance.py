"""Advancing a cohort by up to a day, with a step length for each cow.

The equations and the triggers are the model's own. A trial needs no derivatives and no values between steps,
so it does without the general solver, which is several times slower on this work. The steps are the classical
Runge–Kutta method's, in single precision. The slope at a step's end gives an embedded error estimate of third order
(Hairer, Nørsett and Wanner 1993, II.4). Newton's method on each trigger's condition shortens the steps so that one
ends just after the crossing. This relies on each trigger's effect making its condition negative again.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from follijax.errors import ComputationError
from follijax.models.arrays import AnyArray, Scalar
from follijax.models.base import Fields, with_fields
from follijax.models.closed_cycle import ClosedCycle
from follijax.models.state import PRESENT, Instant
from follijax.runtime.compiling import compiled
from follijax.solvers.odes.effects import ModelTriggers
from follijax.solvers.odes.equations import rates_of, series_of, view_of
from follijax.solvers.odes.hierarchy import Moments, together
from follijax.solvers.odes.triggers import Conditions
from follijax.trials.cohort import Advanced, ByCow, Ovaries

TOLERANCE = 3e-5
_FIRST_STEP = 0.1  # In days.
_LONGEST_STEP = 0.3
_LATENESS = 4e-5  # A trigger fires at most this late.
_MOST_STEPS = 20_000
# The sizes against which errors are measured.
_SMALLEST_LEVEL = 0.1
_FOLLICLE_MM = 10.0
# For each stage: its weight, and how far the next point lies along its slope and along the mean slope.
_RK4 = np.array([[1 / 6, 0.5, 0], [1 / 3, 0.5, 0], [1 / 3, 1, 0], [1 / 6, 0, 1]])


class _CowState(NamedTuple):
    days_left: Scalar
    next_step: Scalar
    y: Moments
    slope: Moments


def advance(
    model: ClosedCycle,
    traits: Mapping[str, ByCow],
    ovaries: Ovaries,
    dose: Float[np.ndarray, " treatment"],
    lengths: ByCow,
    tolerance: float = TOLERANCE,
) -> Advanced:
    """Give the dose, and solve each cow for her own length of time. This is the usual `Engine` of a cohort."""
    levels: dict[str, AnyArray] = ovaries.levels | {
        PRESENT: ovaries.number > 0,
        "treatment": ovaries.levels["treatment"] + dose,
    }
    y = Moments(np.log(ovaries.x), np.log(ovaries.s_bar), (), levels)
    fields = {"x0": ovaries.x, "vigour": ovaries.vigour, "fsh_need": ovaries.fsh_need, **traits}
    arrays = jax.tree.map(
        lambda array: np.asarray(array, np.float32), (fields, y, lengths, tolerance)
    )
    y, series, failed = jax.tree.map(np.asarray, _solve(model, *arrays))
    if failed.any():
        raise ComputationError(
            f"The equations of {failed.sum()} simulated cow(s) could not be solved. "
            "Check the model's parameters and the protocol's amounts."
        )
    present = y.levels.pop(PRESENT) > 0
    series = {name: values.astype(float) for name, values in series.items()}
    return Advanced(
        np.exp(y.log_x, dtype=float), np.exp(y.log_s_bar, dtype=float), present, y.levels, series
    )


@compiled
def _solve(
    model: ClosedCycle, fields: Fields, y: Moments, lengths: Array, tolerance: Scalar
) -> tuple[Moments, dict[str, Array], Bool[Array, " cow"]]:
    model = jax.tree.map(lambda array: array.astype(lengths.dtype), model)

    def for_each_cow(method: str, *arguments: PyTree) -> PyTree:
        def of_one(cow_fields: Fields, *arguments: PyTree) -> PyTree:
            return getattr(_CohortStepper(with_fields(model, cow_fields), tolerance), method)(
                *arguments
            )

        return jax.vmap(of_one)(fields, *arguments)

    def is_due(y: Moments) -> Bool[Array, ""]:
        return jnp.any(for_each_cow("conditions", y) >= 0)

    def step_all(carry: tuple[Array, _CowState]) -> tuple[Array, _CowState]:
        count, cows = carry

        def fire_all() -> _CowState:
            y = for_each_cow("fire", cows.y)
            return cows._replace(y=y, slope=for_each_cow("rates", y))

        def move_all() -> _CowState:
            return for_each_cow("step", cows)

        # The first round also finds the first slopes.
        must_fire = is_due(cows.y) | (count == 0)
        return count + 1, jax.lax.cond(must_fire, fire_all, move_all)

    def is_unfinished(carry: tuple[Array, _CowState]) -> Bool[Array, ""]:
        count, cows = carry
        return (jnp.any(cows.days_left > 0) | is_due(cows.y)) & (count < _MOST_STEPS)

    start = _CowState(lengths, jnp.full_like(lengths, _FIRST_STEP), y, y)
    _, cows = jax.lax.while_loop(is_unfinished, step_all, (jnp.zeros((), int), start))
    return cows.y, for_each_cow("series", cows.y), ~(cows.days_left <= 0)


class _Stages(NamedTuple):
    """The weighted sum of a step's slopes so far, and its last two slopes."""

    mean: Moments
    latest: Moments
    previous: Moments


class _CohortStepper:
    """The methods of one cow. Her equations do not depend on the day."""

    def __init__(self, model: ClosedCycle, tolerance: Scalar) -> None:
        self._model = model
        self._tolerance = tolerance
        self._now = Instant(jnp.zeros_like(tolerance), None)

    def rates(self, y: Moments) -> Moments:
        return jax.tree.map(
            lambda rate: rate.astype(self._now.t.dtype), rates_of(self._model, self._now, y)
        )

    def conditions(self, y: Moments) -> Conditions:
        return self._triggers(y).conditions(self._now, y.apart())

    def series(self, y: Moments) -> dict[str, Scalar]:
        return {
            name: value
            for name, value in series_of(self._model, self._now, y).items()
            if not value.ndim
        }

    def fire(self, y: Moments) -> Moments:
        return together(self._triggers(y).effects(self._now, y.apart(), self.conditions(y) >= 0))

    def _triggers(self, y: Moments) -> ModelTriggers:
        return ModelTriggers(self._model, view_of, self._now, y.apart())

    def step(self, cow: _CowState) -> _CowState:
        before, rise = jax.jvp(self.conditions, (cow.y,), (cow.slope,))
        # A step ends just past the first crossing that the conditions' slopes foretell.
        to_crossings = jnp.where(rise > 0, -before / jnp.where(rise > 0, rise, 1), jnp.inf)
        length = jnp.minimum(cow.next_step, jnp.min(to_crossings) + _LATENESS / 2)
        length = jnp.minimum(length, cow.days_left)
        y, slope, error = self._runge_kutta(cow.y, cow.slope, length)

        after = self.conditions(y)
        shares = jnp.where(after >= 0, before / (before - after), 1)
        crossing = length * jnp.min(shares)
        is_late = length - crossing > _LATENESS

        proposed = length * jnp.clip(0.85 * error**-0.25, 0.2, 4)
        # A step that was cut short says nothing against the longer one.
        was_cut_short = (error <= 1) & (length < cow.next_step)
        proposed = jnp.where(was_cut_short, jnp.maximum(proposed, cow.next_step), proposed)
        longest = jnp.where(is_late, crossing + _LATENESS / 2, _LONGEST_STEP)
        proposed = jnp.minimum(proposed, longest)

        moved = _CowState(cow.days_left - length, proposed, y, slope)
        stayed = cow._replace(next_step=proposed)
        accepted = (error <= 1) & ~is_late
        return jax.tree.map(functools.partial(jnp.where, accepted), moved, stayed)

    def _runge_kutta(
        self, y: Moments, first: Moments, length: Scalar
    ) -> tuple[Moments, Moments, Scalar]:
        """Return the state and its slope after one step, and the step's error as a multiple of the tolerance."""

        def stage(carry: _Stages, weights: Array) -> tuple[_Stages, None]:
            weight, along_latest, along_mean = weights

            def next_point(y: Array, latest: Array, mean: Array) -> Array:
                return y + length * (along_latest * latest + along_mean * mean)

            mean = jax.tree.map(lambda mean, slope: mean + weight * slope, carry.mean, carry.latest)
            point = jax.tree.map(next_point, y, carry.latest, mean)
            return _Stages(mean, latest=self.rates(point), previous=carry.latest), None

        # A loop over the stages compiles the rates once, and not four times.
        start = _Stages(jax.tree.map(jnp.zeros_like, y), first, first)
        stages, _ = jax.lax.scan(stage, start, jnp.asarray(_RK4, length.dtype))
        end = jax.tree.map(lambda y, slope: y + length * slope, y, stages.mean)

        def scaled_gap(fourth: Array, last: Array, scale: Array) -> Scalar:
            return jnp.max(jnp.abs(fourth - last) * scale)

        # With the slope at the end in place of the fourth stage, the method is of third order.
        # The difference between the two estimates the error.
        levels = {}
        for name, level in end.levels.items():
            levels[name] = 1 / jnp.maximum(jnp.abs(level), _SMALLEST_LEVEL)
        scales = Moments(jnp.exp(end.log_x) / _FOLLICLE_MM, jnp.exp(end.log_s_bar), (), levels)
        gaps = jax.tree.map(scaled_gap, stages.previous, stages.latest, scales)
        largest_gap = functools.reduce(jnp.maximum, jax.tree.leaves(gaps))
        error = largest_gap * length / (6 * self._tolerance)
        return end, stages.latest, jnp.where(jnp.isnan(error), jnp.inf, error)
