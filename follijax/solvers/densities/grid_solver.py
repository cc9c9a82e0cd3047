"""The solve of a finite-volume scheme: the length of its steps, and the triggers within them.

A step is sized from the speeds at its start, which may rise during the step. So the scheme reports
the limit at each of its stages, and a step that broke one is taken again with a shorter length. So
is a step that would leave a cell negative, or that cannot follow a hormone or a condition.
"""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from follijax.models.arrays import Scalar
from follijax.models.follicles import FollicleModel
from follijax.models.initial import Panels
from follijax.models.ode_variables import levels_at_start
from follijax.models.state import Instant, Levels, State
from follijax.solvers.densities.finite_volumes import (
    COURANT,
    Cells,
    GridScheme,
    TrialStep,
    centres,
    moments_on_grid,
    on_a_ladder,
    sums_on_grid,
)
from follijax.solvers.densities.marching import Stride, march, step_within
from follijax.solvers.densities.upwind import upwind_rates
from follijax.solvers.odes import triggers
from follijax.solvers.odes.control_flow import select, when
from follijax.solvers.odes.crossings import Survey, first_crossing
from follijax.solvers.odes.dependencies import STEPS_FOR_UNDECLARED_TIME, dependencies_of
from follijax.solvers.odes.effects import ModelTriggers, Whole, dosed
from follijax.solvers.odes.hierarchy import moments_from_sums, moments_of
from follijax.solvers.odes.moments import Solution
from follijax.solvers.odes.timeline import Segment, instant_on
from follijax.solvers.odes.triggers import (
    Conditions,
    TriggerLog,
    Watch,
    step_resolution,
    time_resolution,
)
from follijax.solvers.request import Request

_FEWEST_STEPS = 16
_RECOVERY = 1.2  # After a rejection, each good step lets the next be this much longer.
_SHORTEST_STEP = 1e-14  # As a share of the span.
# A rejected step aims at this share of its limit, and shrinks by a factor between the next two.
_SAFETY = 0.7
_SHRINKING = (0.1, 0.5)
_ROUGHNESS_ORDER = 5  # A condition's roughness is taken to grow with this power of the step.


class _GridState(eqx.Module):
    """The cells, the longest step that is worth trying, and the memory of the triggers."""

    cells: Cells
    longest_step: Scalar
    watch: Watch | None
    log: TriggerLog | None


def solve_on_grid(
    scheme: GridScheme, model: FollicleModel, initial: Panels, request: Request
) -> Solution:
    count = request.cells or 0
    start = Cells(initial.cell_averages(count), jnp.zeros_like(model.x0), levels_at_start(model))
    stepper = _GridStepper(scheme, model, start, jax.lax.stop_gradient(request.days[-1]))
    saved, trigger_days, status = march(
        model,
        stepper.start(),
        request,
        step=stepper.step,
        save=lambda state: state.cells,
        dose=_dosed,
        save_last=stepper.trigger_days,
    )

    def moments_on_day(y: Cells) -> PyTree:
        return moments_of(jnp.asarray(centres(count)), y.density / count, request.order, y.hormones)

    return Solution(
        moments=jax.vmap(moments_on_day)(saved),
        extent=None,  # A grid smears the support.
        health=status._replace(trigger_days=trigger_days),
        density=saved.density,
        lost=saved.lost,
    )


def _dosed(segment: Segment, state: _GridState) -> _GridState:
    hormones = dosed(state.cells.hormones, segment.doses)
    return dataclasses.replace(state, cells=state.cells._replace(hormones=hormones))


class _GridStepper:
    def __init__(
        self, scheme: GridScheme, model: FollicleModel, start: Cells, span: Scalar
    ) -> None:
        self._scheme = scheme
        self._model = model
        self._start = start
        self._span = span
        self._day_0 = instant_on(model, jnp.zeros(()))

        dependencies = dependencies_of(model)
        self._triggers = None
        if dependencies.has_triggers:
            self._triggers = ModelTriggers(model, _view, self._day_0, _apart(start))
        # What is driven from outside can change between the stages of a long step. This limit
        # shrinks with the grid, so that the solution converges.
        steps = _FEWEST_STEPS
        if dependencies.is_driven or dependencies.has_triggers:
            steps = max(STEPS_FOR_UNDECLARED_TIME, start.density.shape[1])
        self._longest_step = span / steps

    def start(self) -> _GridState:
        watch = log = None
        if self._triggers:
            watch = Watch.starting_at(self._triggers.conditions(self._day_0, _apart(self._start)))
            log = self._triggers.empty_log()
        return _GridState(self._start, self._longest_step, watch, log)

    def trigger_days(self, state: _GridState) -> dict[str, Array] | None:
        if self._triggers is None or state.log is None:
            return None
        return self._triggers.days_by_name(state.log.days)

    def step(self, rest: Segment, state: _GridState) -> Stride:
        """Fire the triggers that are due, and try one step into the rest of a segment."""
        is_endless = jnp.asarray(False)
        if state.watch:
            state, is_endless = self._after_triggers(rest.at(0), state, state.watch)

        y = state.cells
        allowed = self._scheme.steps_per_day(self._model, rest.at(0), y)
        days = step_within(rest, allowed, 1 / state.longest_step)
        trial = self._scheme.step(self._model, rest, y, days)
        excess = self._excess(trial, days)
        stride = Stride(dataclasses.replace(state, cells=trial.end), days, days >= rest.length)
        if state.watch:
            stride, excess = self._up_to_crossing(rest, y, trial, stride, excess)

        accepted = excess <= 1
        length = jax.lax.stop_gradient(days)
        factor = _SAFETY / jnp.nan_to_num(excess, nan=jnp.inf)
        shorter = length * jnp.clip(factor, *_SHRINKING)
        shorter = 1 / on_a_ladder(1 / shorter)
        longer = jnp.minimum(_RECOVERY * state.longest_step, self._longest_step)
        is_stuck = ~accepted & ~(length > _SHORTEST_STEP * self._span)
        state = select(accepted, stride.y, state)
        longest_step = jnp.where(accepted, longer, shorter)
        days_passed = jnp.where(accepted, stride.days, 0)
        return Stride(
            y=dataclasses.replace(state, longest_step=longest_step),
            days=jnp.where(is_stuck | is_endless, jnp.nan, days_passed),
            arrives=accepted & stride.arrives,
        )

    def _excess(self, trial: TrialStep, days: Scalar) -> Scalar:
        """Return by what factor the step was too long. It is accepted up to 1."""
        trial, days = jax.lax.stop_gradient((trial, days))
        # The limits aim at a Courant number of 0.8, and the schemes hold up to 1.
        excesses = [COURANT * days * trial.steps_per_day, jnp.where(trial.is_negative, 2, 0)]
        tolerance = self._scheme.hormone_tolerance(trial.end.density.shape[1])
        for name, level in trial.end.hormones.items():
            first, middle, last = (slopes[name] for slopes in trial.hormone_slopes)
            error = days * jnp.abs(first - 2 * middle + last)
            # A hormone that starts from 0 is measured against the height that it is heading for.
            steepest = functools.reduce(jnp.maximum, map(jnp.abs, (first, middle, last)))
            size = jnp.maximum(jnp.abs(level), steepest * self._longest_step)
            excesses.append(jnp.max(jnp.cbrt(error / (tolerance * size + 1e-300))))
        return functools.reduce(jnp.maximum, excesses)

    def _after_triggers(
        self, now: Instant, state: _GridState, watch: Watch
    ) -> tuple[_GridState, Array]:
        assert self._triggers is not None
        rules = self._triggers.rules()

        def rates(now: Instant, y: Whole) -> Whole:
            return _apart(upwind_rates(self._model, now, _joined(y)))

        def fire() -> tuple[_GridState, Array]:
            assert state.log is not None
            firing = triggers.fire(rules, rates, now, _apart(state.cells), watch, reversible=True)
            log = state.log.with_firing(firing)
            after = _GridState(_joined(firing.y), state.longest_step, firing.watch, log)
            return after, firing.is_endless

        is_due = jnp.any(watch.due(rules.conditions(now, _apart(state.cells))))
        return when(is_due, fire, (state, jnp.asarray(False)))

    def _up_to_crossing(
        self, rest: Segment, y: Cells, trial: TrialStep, stride: Stride, excess: Scalar
    ) -> tuple[Stride, Scalar]:
        """Cut a step short at the first crossing. The conditions may also find it too long."""
        watch = stride.y.watch
        days = stride.days
        still_rest, still_y, still_trial, length = jax.lax.stop_gradient((rest, y, trial, days))
        sums = sums_on_grid(still_y.density), sums_on_grid(still_trial.end.density)

        def view(now: Instant, y: Whole) -> State:
            (x, s), hormones = y
            return moments_from_sums(x, s, hormones).state(now)

        def conditions_at(within: Scalar) -> Conditions:
            # x and s are sums over the cells, so they can be interpolated in place of them.
            hormones = _hormones_within(still_y, still_trial, length, within)
            seen = _between(*sums, within), hormones
            now = still_rest.after(within * length)
            values = ModelTriggers(self._model, view, now, seen).conditions(now, seen)
            return jax.lax.stop_gradient(values)

        survey = Survey.of(conditions_at, watch)
        roughness = survey.roughness(watch)
        resolution = step_resolution(still_rest.start + length, self._span)
        by_roughness = roughness ** (1 / _ROUGHNESS_ORDER)
        excess = jnp.where(length > resolution, jnp.maximum(excess, by_roughness), excess)

        crossing = first_crossing(conditions_at, survey, (excess <= 1) & (length > 0))
        within = crossing.within
        ends_smoothly = stride.arrives & (within == 1) & (roughness <= 1) & (length > 0)
        rounding = time_resolution(still_rest.start + length) / length
        located = crossing.located | (survey.about_to_cross(rounding) & ends_smoothly)

        cells = _between(y, trial.end, within)
        cells = cells._replace(hormones=_hormones_within(y, trial, days, within))
        state = dataclasses.replace(
            stride.y, cells=cells, watch=survey.seen(watch, crossing, located)
        )
        return Stride(state, within * days, stride.arrives & ~located.any()), excess


def _between(first: PyTree, last: PyTree, within: Scalar) -> PyTree:
    return jax.tree.map(lambda a, b: a + within * (b - a), first, last)


def _hormones_within(start: Cells, trial: TrialStep, days: Scalar, within: Scalar) -> Levels:
    """Interpolate by Hermite's cubic, so that a hormone can turn round within a step."""

    def cubic(first: Array, last: Array, first_slope: Array, last_slope: Array) -> Array:
        rise = last - first
        first_surplus = days * first_slope - rise
        last_surplus = days * last_slope - rise
        bend = (1 - within) * first_surplus - within * last_surplus
        return first + within * (rise + (1 - within) * bend)

    first_slopes, _, last_slopes = trial.hormone_slopes
    return jax.tree.map(cubic, start.hormones, trial.end.hormones, first_slopes, last_slopes)


def _apart(y: Cells) -> Whole:
    return (y.density, y.lost), y.hormones


def _joined(y: Whole) -> Cells:
    (density, lost), hormones = y
    return Cells(density, lost, hormones)


def _view(now: Instant, y: Whole) -> State:
    cells = _joined(y)
    return moments_on_grid(cells.density, cells.hormones).state(now)
