"""Advancing a cohort by up to a day, with a step length for each cow.

The equations and the triggers are the model's own. A trial needs no derivatives and no values
between steps, so it does without the general solver, which is several times slower on this work.
The steps are the classical Runge–Kutta method's, in single precision. The slope at a step's end
gives an embedded error estimate of third order (Hairer, Nørsett and Wanner 1993, II.4). Newton's
method on each trigger's condition shortens the steps so that one ends just after the crossing. This
relies on each trigger's effect making its condition negative again.
"""

from collections.abc import Callable, Mapping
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
from follijax.runtime.compiling import compiled_around_one_kernel
from follijax.runtime.members_last import map_members
from follijax.runtime.one_kernel import as_one_kernel
from follijax.solvers.odes.control_flow import select
from follijax.solvers.odes.effects import ModelTriggers, Whole
from follijax.solvers.odes.equations import rates_of, series_of, view_of
from follijax.solvers.odes.hierarchy import Moments, together
from follijax.solvers.odes.triggers import Conditions
from follijax.trials.cohort import Advanced, ByCow, Ovaries
from follijax.trials.packing import Entries, Layout, Packed

TOLERANCE = 3e-5
_FIRST_STEP = 0.1  # In days.
_LONGEST_STEP = 0.3
_LATENESS = 4e-5  # A trigger fires at most this late.
_SAFETY = 0.85
_MOST_SHRINKING = 0.2
_MOST_GROWTH = 4
_MOST_STEPS = 20_000
# The sizes against which errors are measured.
_SMALLEST_LEVEL = 0.1
_FOLLICLE_MM = 10.0
# For each stage: its weight, and how far the next point lies along its slope and along the mean
# slope.
_RK4 = np.array([[1 / 6, 0.5, 0], [1 / 3, 0.5, 0], [1 / 3, 1, 0], [1 / 6, 0, 1]])


class _CowState(NamedTuple):
    days_left: Scalar
    next_step: Scalar
    y: Packed
    slope: Entries


def advance(
    model: ClosedCycle,
    traits: Mapping[str, ByCow],
    ovaries: Ovaries,
    dose: Float[np.ndarray, " treatment"],
    lengths: ByCow,
    tolerance: float = TOLERANCE,
) -> Advanced:
    """Give the dose, and solve each cow for her own length of time.

    This is the usual `Engine` of a cohort.
    """
    levels: dict[str, AnyArray] = ovaries.levels | {
        PRESENT: ovaries.number > 0,
        "treatment": ovaries.levels["treatment"] + dose,
    }
    y = Moments(np.log(ovaries.x), np.log(ovaries.s_bar), (), levels)
    fields = {"x0": ovaries.x, "vigour": ovaries.vigour, "fsh_need": ovaries.fsh_need, **traits}
    solved = _solve(model, *jax.tree.map(_cows_last, (fields, y, lengths, tolerance)))
    y, series, failed = jax.tree.map(lambda array: np.asarray(array).T, solved)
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


def _cows_last(array: AnyArray) -> np.ndarray:
    return np.array(np.transpose(array), np.float32, order="C")


@compiled_around_one_kernel
def _solve(
    model: ClosedCycle, fields: Fields, y: Moments, lengths: Array, tolerance: Scalar
) -> tuple[Moments, dict[str, Array], Bool[Array, " cow"]]:
    """Return each cow's state, her series, and whether she failed. The cow is the last axis."""
    model = jax.tree.map(lambda array: array.astype(lengths.dtype), model)
    layout = Layout(jax.tree.map(lambda array: array[..., 0], y))

    def for_each_cow(method: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        def of_one(own_fields: Fields, *own: PyTree) -> PyTree:
            return method(_CowStepper(with_fields(model, own_fields), layout, tolerance), *own)

        return map_members(of_one, (fields, *arguments))

    def is_due(y: Packed) -> Bool[Array, " cow"]:
        return jnp.any(for_each_cow(_CowStepper.conditions, y) >= 0, axis=0)

    def fire(y: Packed) -> Packed:
        return for_each_cow(_CowStepper.fire, y)

    def advance_all(carry: tuple[Array, _CowState]) -> tuple[Array, _CowState]:
        count, cows = carry
        fires = is_due(cows.y)
        cows = cows._replace(y=jax.lax.cond(fires.any(), fire, lambda y: y, cows.y))

        def rates(vector: Entries) -> Entries:
            return for_each_cow(_CowStepper.rates, Packed(vector, cows.y.flags))

        # At the start and after a firing, a cow's slopes are unknown. A step of length 0 finds
        # them.
        stands = fires | (count == 0)
        length = jnp.where(stands, 0, for_each_cow(_CowStepper.step_length, cows))
        stages = _runge_kutta(rates, cows.y.vector, cows.slope, length)
        stepped = for_each_cow(_CowStepper.after_step, cows, length, stages)
        return count + 1, select(stands, cows._replace(slope=stages.latest), stepped)

    def is_unfinished(carry: tuple[Array, _CowState]) -> Bool[Array, ""]:
        count, cows = carry
        return jnp.any((cows.days_left > 0) | is_due(cows.y)) & (count < _MOST_STEPS)

    def integrate() -> tuple[Moments, dict[str, Array], Bool[Array, " cow"]]:
        packed = map_members(layout.packed, (y,))
        first_steps = jnp.full_like(lengths, _FIRST_STEP)
        start = _CowState(lengths, first_steps, packed, jnp.zeros_like(packed.vector))
        _, cows = jax.lax.while_loop(is_unfinished, advance_all, (jnp.zeros((), int), start))
        end = map_members(layout.unpacked, (cows.y,))
        return end, for_each_cow(_CowStepper.series, cows.y), ~(cows.days_left <= 0)

    return as_one_kernel(integrate, of_any_size=True)


class _Stages(NamedTuple):
    """The next point of a step, the weighted sum of its slopes so far, and its last two slopes."""

    point: Entries
    mean: Entries
    latest: Entries
    previous: Entries


def _runge_kutta(
    rates: Callable[[Entries], Entries], y: Entries, first_slope: Entries, length: Array
) -> _Stages:
    """Return the stages after one step of each cow. Their `point` is then the step's end."""

    def add_stage(stage: Array, stages: _Stages) -> _Stages:
        weight, along_latest, along_mean = jnp.asarray(_RK4, length.dtype)[stage]
        mean = stages.mean + weight * stages.latest
        direction = along_latest * stages.latest + along_mean * mean
        point = y + length[None] * direction
        return _Stages(point, mean, latest=rates(point), previous=stages.latest)

    # A loop over the stages compiles the rates once, and not four times.
    start = _Stages(y, jnp.zeros_like(y), first_slope, first_slope)
    return jax.lax.fori_loop(0, len(_RK4), add_stage, start)


class _CowStepper:
    """The methods of one cow. Her equations do not depend on the day."""

    def __init__(self, model: ClosedCycle, layout: Layout, tolerance: Scalar) -> None:
        self._model = model
        self._layout = layout
        self._tolerance = tolerance
        self._now = Instant(jnp.zeros_like(tolerance), None)

    def rates(self, y: Packed) -> Entries:
        rates = rates_of(self._model, self._now, self._layout.unpacked(y))
        in_single_precision = jax.tree.map(lambda rate: rate.astype(y.vector.dtype), rates)
        return self._layout.packed(in_single_precision).vector

    def conditions(self, y: Packed) -> Conditions:
        whole = self._layout.unpacked(y).apart()
        return self._triggers(whole).conditions(self._now, whole)

    def series(self, y: Packed) -> dict[str, Scalar]:
        series = series_of(self._model, self._now, self._layout.unpacked(y))
        return {name: value for name, value in series.items() if not value.ndim}

    def fire(self, y: Packed) -> Packed:
        whole = self._layout.unpacked(y).apart()
        after = self._triggers(whole).effects(self._now, whole, self.conditions(y) >= 0)
        return self._layout.packed(together(after))

    def _triggers(self, whole: Whole) -> ModelTriggers:
        return ModelTriggers(self._model, view_of, self._now, whole)

    def step_length(self, cow: _CowState) -> Scalar:
        """A step ends just past the first crossing that the conditions' slopes foretell."""

        def conditions_at(vector: Entries) -> Conditions:
            return self.conditions(Packed(vector, cow.y.flags))

        values, rise = jax.jvp(conditions_at, (cow.y.vector,), (cow.slope,))
        is_rising = rise > 0
        to_crossings = jnp.where(is_rising, -values / jnp.where(is_rising, rise, 1), jnp.inf)
        length = jnp.minimum(cow.next_step, jnp.min(to_crossings) + _LATENESS / 2)
        return jnp.minimum(length, cow.days_left)

    def after_step(self, cow: _CowState, length: Scalar, stages: _Stages) -> _CowState:
        """Accept or reject a step, and propose the next."""
        end = Packed(stages.point, cow.y.flags)
        before = self.conditions(cow.y)
        after = self.conditions(end)
        shares = jnp.where(after >= 0, before / (before - after), 1)
        crossing = length * jnp.min(shares)
        is_late = length - crossing > _LATENESS

        error = self._error(length, stages)
        proposed = length * jnp.clip(_SAFETY * error**-0.25, _MOST_SHRINKING, _MOST_GROWTH)
        # A step that was cut short says nothing against the longer one.
        was_cut_short = (error <= 1) & (length < cow.next_step)
        proposed = jnp.where(was_cut_short, jnp.maximum(proposed, cow.next_step), proposed)
        longest = jnp.where(is_late, crossing + _LATENESS / 2, _LONGEST_STEP)
        proposed = jnp.minimum(proposed, longest)

        moved = _CowState(cow.days_left - length, proposed, end, stages.latest)
        stayed = cow._replace(next_step=proposed)
        return select((error <= 1) & ~is_late, moved, stayed)

    def _error(self, length: Scalar, stages: _Stages) -> Scalar:
        """Return a step's error in tolerances.

        With the slope at the end in place of the fourth stage, the method is of third order. The
        difference between the two estimates the error.
        """
        end = stages.point
        # The error of a logarithm is a share of x or s̄. That of a level is taken as one too.
        per_unit = self._layout.filled(log_x=1 / _FOLLICLE_MM, log_s_bar=1)
        of_levels = 1 / jnp.maximum(jnp.abs(end), _SMALLEST_LEVEL)
        scales = jnp.where(per_unit > 0, per_unit * jnp.exp(end), of_levels)
        largest_gap = jnp.max(jnp.abs(stages.previous - stages.latest) * scales)
        error = largest_gap * length / (6 * self._tolerance)
        return jnp.where(jnp.isnan(error), jnp.inf, error)
